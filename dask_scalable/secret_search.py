"""Where a text holds secrets: in URLs, in connection strings, and as a driver's echo of them.

People paste passwords without encoding them, so a URL parser cannot say where one ends. Where a
text can be read in two ways, all that is secret in either counts as secret.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple
from urllib.parse import quote, unquote

MASK = "***"
# The name of a storage option, or of a parameter in a URL, whose value is a secret.
SECRET_NAME = re.compile(
    r"secret|password|token|credential|connection_string|(^|_)key(_id)?$", re.IGNORECASE
)

_LOGIN = re.compile(
    r"""
    (?<=://)
    (?! \[ | [A-Za-z]:[/\\][^@]*$ )                         # an IPv6 address, or a drive
    (?! (?:localhost|[\w-]+(?:\.[\w-]+)+) : \d{1,5} (?:[/?]|[:,.'")]*(?:\s|$)) )  # host and port
    (?P<user> [^/:\s]* ) :
    (?P<password> (?:(?!\s\S*://|::\w+://).)* ) @           # to the last @ before another URL
    """,
    re.VERBOSE,
)
# On the web, a user's name alone is a token. Elsewhere it is a name, or Azure's container.
_TOKEN_LOGIN = re.compile(r"\bhttps?://(?P<login>(?P<token>[^/:@?#\s]+)@)(?![^/\s]*@)")
# As in hdfs://namenode:8020/home/ann@example.org. Only a database's path has no use for an @.
_PORT_AND_PATH = re.compile(r"\d{1,5}/")
_DATABASE_SCHEME = re.compile(r"(sql|postgres)[\w+]*://$")
_QUERY = re.compile(r"\?(?P<query>[^\s'\"?/@=]*=[^\s'\"]*)")
_PASSWORD_PARAMETER = re.compile(r"(?:^|&)\w*(?:password|pwd)=", re.IGNORECASE)
_SIGNATURE_NAME = re.compile(r"sig|pwd", re.IGNORECASE)
_URL_START = re.compile(r"[\w+:]+://")
_SECRET_PAIR = re.compile(
    r"""
    (?: (?P<after_semicolon>;\ *) | (?<![\w/<=-]) | (?<=/)(?=.*[\ ;]\w+=) )  # no partition folder
    (?: (?:pg|ssl)?password | passwd | pwd | account_?key | shared_?access_?(?:key|signature)
      | (?:client_?)?secret | (?:aws_)?secret_access_key | (?:access|auth|session|sas)_?token )
    \ *=\ *+
    (?! "?\$\{\w+\} | \*\*\*(?:[\s;:,.'")]|$) )             # a variable, or masked already
    (?P<value>
        ''(?!\s).*?''(?=\s|$)                               # quoted inside a string of SQL
      | '(?:\\.|''|[^'\\])*' | "(?:""|[^"])*" | \{(?:\}\}|[^}])*\}
      | (?(after_semicolon) [^;\n]+ | .+?(?=\ +\w+\ *=|$) )
    )
    """,
    re.VERBOSE | re.IGNORECASE | re.MULTILINE,
)
_SQL_STRING = re.compile(r"'(?P<text>(?:[^']|'')*)'")
# So many characters in a row from a secret are an echo of it, even inside a word.
_ECHO_LENGTH = 6


class Secret(NamedTuple):
    """The characters of a text from `start` up to, but not including, `stop`."""

    kind: Literal["password", "query", "value"]  # a value is that of a connection string's key
    start: int
    stop: int
    # With what only serves the secret: the user's name and the @, or the question mark.
    outer: range


def find_secrets(text: str) -> list[Secret]:
    """Return the secrets in a location, or in a message that names some. They may overlap."""
    secrets = [*_url_passwords(text), *_url_queries(text)]
    for match in _SECRET_PAIR.finditer(text):
        start, stop = match.span("value")
        is_in_url = any(match.start() in secret.outer for secret in secrets)
        if not is_in_url:
            secrets.append(Secret("value", start, stop, outer=range(start, stop)))
    return sorted(secrets, key=lambda secret: secret.start)


def find_secrets_in_sql(sql: str) -> list[Secret]:
    """Return the secrets inside a query's strings. Outside them, `password = 1` is a condition."""
    secrets = []
    for string in _SQL_STRING.finditer(sql):
        offset = string.start("text")
        for kind, start, stop, outer in find_secrets(string["text"]):
            outer_in_sql = range(offset + outer.start, offset + outer.stop)
            secrets.append(Secret(kind, offset + start, offset + stop, outer_in_sql))
    return secrets


def _url_passwords(text: str) -> Iterator[Secret]:
    for match in _LOGIN.finditer(text):
        is_database = _DATABASE_SCHEME.search(text, 0, match.start())
        if _PORT_AND_PATH.match(match["password"]) and not is_database:
            continue
        yield Secret("password", *match.span("password"), outer=range(*match.span()))
    for match in _TOKEN_LOGIN.finditer(text):
        yield Secret("password", *match.span("token"), outer=range(*match.span("login")))


def _url_queries(text: str) -> Iterator[Secret]:
    """Yield every query string, since any of its parameters may be a signature."""
    for match in _QUERY.finditer(text):
        if not _ends_in_url(text[: match.start()]):
            continue
        start, stop = match.span("query")
        if _PASSWORD_PARAMETER.search(match["query"]):
            # Neither a space nor a quote need be the end of a password.
            rest_of_line, _, _ = text[start:].partition("\n")
            stop = start + len(rest_of_line)
        yield Secret("query", start, stop, outer=range(match.start(), stop))


def _ends_in_url(text: str) -> bool:
    """Return whether the text's last URL goes on to its end."""
    if _URL_START.match(text):
        # This may be a location and nothing else, whose path can have spaces.
        return True
    _, scheme_end, url = text.rpartition("://")
    _, _, after_login = url.rpartition("@")
    return bool(scheme_end) and " " not in after_login


def secrets_given(url: str, options: Mapping[str, Any]) -> list[str]:
    """Return the passwords, keys and signatures that a client gets with this URL and options."""
    values = []
    for secret in find_secrets(url):
        text = url[secret.start : secret.stop]
        if secret.kind != "query":
            values.append(text)
            continue
        for parameter in re.split(r"&(?=[\w-]+=)", text):
            name, _, value = parameter.partition("=")
            if SECRET_NAME.search(name) or _SIGNATURE_NAME.search(name):
                values.append(value)
    for name, option in options.items():
        if isinstance(option, Mapping):
            values += secrets_given("", option)
        elif isinstance(option, str) and SECRET_NAME.search(name):
            values.append(option)
    return values


def find_echoes(text: str, secrets: Iterable[str]) -> set[int]:
    """Return the positions at which `text` repeats a secret or a part of one, encoded or not."""
    spellings = set()
    for secret in secrets:
        spellings |= {secret, unquote(secret), quote(secret, safe="", errors="replace")}
    patterns = set()
    for spelling in spellings - {""}:
        # A parser that has cut a secret at its punctuation may quote any piece, however short.
        for piece in [spelling, *re.findall(r"[^\W_]+", spelling)]:
            patterns.add(rf"(?<![^\W_]){re.escape(piece)}(?![^\W_])")
        for start in range(len(spelling) - _ECHO_LENGTH + 1):
            patterns.add(re.escape(spelling[start : start + _ECHO_LENGTH]))
    positions: set[int] = set()
    for pattern in patterns:
        for match in re.finditer(pattern, text, re.IGNORECASE):
            positions.update(range(*match.span()))
    return positions
