"""From terms and columns to a validated `Sample` of arrays."""

from pynpiv._sample.arrays import from_arrays
from pynpiv._sample.build import build_instrument_sample, build_sample
from pynpiv._sample.grids import covering_grid, diagonal_grid, even_points
from pynpiv._sample.partial import Columns, Net, Remembered, at_hand, gram_of, net, within
from pynpiv._sample.points import Points, points_at, regressor_points
from pynpiv._sample.quantiles import quantiles
from pynpiv._sample.rows import Rows
from pynpiv._sample.validated import Sample, categorical, continuous, group_codes
from pynpiv._sample.variables import Variable, shown
