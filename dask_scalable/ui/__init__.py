"""Pages: the report, how results show in notebooks, and the templates that the monitor shares.

A page is a Jinja template in `assets/`, filled from a document that `describe/` made. Its charts
are drawn in the browser, by the scripts in `assets/`, from numbers that are worked out here. Start
with `report.py`. `column_charts.py` and `maps.py` have those numbers, and `pages.py` fills the
templates.
"""
