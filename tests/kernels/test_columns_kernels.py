import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from kernel_inputs import column_counts, random_values, row_counts, seeds

from dask_scalable.kernels.columns import Nullable, add_level_points, interleave, rescale


@given(seeds, st.integers(1, 600), column_counts, st.sampled_from([0.0, np.nan, np.inf, -np.inf]))
def test_interleave_stacks_columns_and_finds_their_ranges(seed, n_rows, n_columns, odd_value):
    random = np.random.default_rng(seed)
    columns = random.normal(size=(n_columns, n_rows))
    columns[random.integers(n_columns), random.integers(n_rows)] = odd_value

    values, low, high, missing = interleave(list(columns), n_rows)

    np.testing.assert_array_equal(values, columns.T)
    np.testing.assert_array_equal(low, np.fmin.reduce(values, initial=np.inf))
    np.testing.assert_array_equal(high, np.fmax.reduce(values, initial=-np.inf))
    np.testing.assert_array_equal(missing, np.isnan(columns).sum(axis=1))


@given(seeds, st.integers(1, 600), st.integers(0, 20))
def test_interleave_reads_any_width_of_number_and_arrows_nulls(seed, n_rows, first_bit):
    random = np.random.default_rng(seed)
    dtypes = ["f8", "f4", "f2", "i8", "i4", "i2", "i1", "u1", "u8"]
    numbers = random.integers(0, 100, (len(dtypes), n_rows))
    bits = random.random((len(dtypes), first_bit + n_rows)) < 0.8
    bitmaps = np.packbits(bits, axis=1, bitorder="little")
    columns = [
        Nullable(column.astype(dtype), bitmap, first_bit)
        for column, dtype, bitmap in zip(numbers, dtypes, bitmaps, strict=True)
    ]

    interleaved = interleave(columns, n_rows)

    is_known = bits[:, first_bit:]
    np.testing.assert_array_equal(interleaved.values.T, np.where(is_known, numbers, np.nan))
    np.testing.assert_array_equal(interleaved.missing, (~is_known).sum(axis=1))


@given(seeds, row_counts, column_counts)
def test_projection_kernels(seed, n_rows, n_columns):
    random = np.random.default_rng(seed)
    values = random_values(random, n_rows, n_columns, gaps=True)
    origin, centre, factor = random.normal(size=(3, n_columns))
    codes = random.integers(-1, 8, (n_rows, 2)).astype(np.int32)
    level_points = random.normal(size=(6, 3)).astype(np.float32)
    out = np.empty((n_rows, n_columns + 3), np.float32)

    rescale(values, origin, centre, factor, out)
    add_level_points(codes, level_points, out)

    rescaled = (values - origin - centre) * factor
    np.testing.assert_array_equal(out[:, :n_columns], rescaled.astype(np.float32))
    levels = np.where(codes < 6, codes, [0, 1])
    is_known = (codes >= 0)[:, :, None]
    expected = (level_points[levels] * is_known).sum(axis=1)
    np.testing.assert_allclose(out[:, n_columns:], expected, atol=1e-6)
