"""Spatial weights."""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spdpd._cache import cached_property
from spdpd._errors import WeightsError, WeightsWarning, warn
from spdpd._linalg.dense import to_sparse
from spdpd._linalg.space import Space
from spdpd._tabular import matrices
from spdpd._tabular.labels import (
    code_ends,
    count,
    examples,
    find,
    inverse,
    permutation,
    plain_index,
    show,
    sorting_order,
)
from spdpd._types import Array
from spdpd._weights import attributes, points
from spdpd._weights.complete import complete_copy
from spdpd._weights.inputs import not_negative, positive_integer
from spdpd._weights.lagging import spatial_lag
from spdpd._weights.matching import rows_for
from spdpd._weights.normalizing import check_normalization, normalize_in_place
from spdpd._weights.shapes import from_shapes
from spdpd._weights.summary import MOST_UNITS_FOR_BOUNDS, WeightsSummary, summarize

_ROOK = [(-1, 0), (0, -1), (0, 1), (1, 0)]
_BISHOP = [(-1, -1), (-1, 1), (1, -1), (1, 1)]
_MOVES = {"queen": _ROOK + _BISHOP, "rook": _ROOK, "bishop": _BISHOP}


class Weights:
    """A spatial weights matrix, with the ids that join it to the data.

    The matrix is copied and checked. A diagonal is removed, and a unit without neighbours keeps a
    zero row; both give a warning. A ``Weights`` never changes, and keeps what it has computed for
    the next fit.

    ``a * b`` and ``0.3 * a + 0.7 * b`` combine weights entry by entry, joined by id, and the result
    is normalised as ``a`` is. A sum is normalised once, however many terms it has.

    Parameters
    ----------
    matrix : sparse matrix, array, DataFrame, libpysal W or Graph
        Square, finite and not negative. Entry (i, j) is the weight of unit j in the spatial lag of
        unit i. A DataFrame or a libpysal object brings its own ids.
    ids : sequence, optional
        The unit of each row. Without ids, the rows stand for the data's unit labels in sorted
        order. Given for a matrix that has its own, they replace them row by row, unless they are
        the same ids in another order, in which case the matrix is put in that order.
    normalize : {"row", "spectral", "minmax", None}
        Divide each row by its sum; or all by the largest eigenvalue; or all by the smaller of the
        largest row sum and the largest column sum; or leave the weights as they are.

    Examples
    --------
    >>> import spdpd
    >>> w = spdpd.Weights([[0, 1, 1], [1, 0, 0], [1, 0, 0]], ids=["a", "b", "c"])
    >>> w.matrix.toarray()[0].tolist()
    [0.0, 0.5, 0.5]
    >>> other = spdpd.Weights([[0, 1, 0], [1, 0, 1], [0, 1, 0]], ids=["a", "b", "c"])
    >>> (0.5 * w + 0.5 * other).matrix.toarray()[0].tolist()
    [0.0, 0.75, 0.25]
    """

    _aliases: tuple[pd.Index, ...] = ()
    # Normalising undoes a multiple, and would unbalance a longer sum. So in a sum these weights count as
    # `_multiple` times `_total`, the sum that they came from before it was normalised, or else the matrix.
    _multiple: float = 1.0
    _total: sparse.csr_array | None = None
    # NumPy's scalars then leave `scalar * weights` to this class.
    __array_ufunc__ = None

    def __init__(self, matrix: Any, ids: Iterable[Any] | None = None, normalize: str | None = "row") -> None:
        check_normalization(normalize)
        if isinstance(matrix, Weights):
            matrix = matrices.Parsed(matrix._stored, matrix._own_ids, matrix._aliases)
        values, labels, aliases = matrices.unwrap(matrix)
        if ids is not None:
            values, labels = _relabel(values, labels, matrices.checked_ids(ids))
            aliases = ()
        self._aliases = aliases
        index = pd.RangeIndex(values.shape[0]) if labels is None else labels
        complete = complete_copy(values, normalize)
        if complete is None:
            csr = matrices.compressed(values)
            own = 0 if matrices.is_clean(csr) else matrices.repair(csr, index)
            self._adopt_clean(csr, index, labels is not None, normalize)
        else:
            own = int(np.count_nonzero(np.nan_to_num(values.diagonal(), posinf=0, neginf=0)))
            self._keep(complete, index, labels is not None, normalize)
        if own:
            warn(
                f"The weights have a non-zero diagonal ({count(own, 'unit')}). It was removed: "
                "a unit is not its own neighbour.",
                WeightsWarning,
            )
        self._warn_of_islands()

    def _adopt(self, csr: sparse.csr_array, ids: pd.Index, labelled: bool, normalize: str | None) -> None:
        csr.eliminate_zeros()
        csr.sort_indices()
        self._adopt_clean(csr, ids, labelled, normalize)

    def _adopt_clean(
        self, csr: sparse.csr_array, ids: pd.Index, labelled: bool, normalize: str | None
    ) -> None:
        if not csr.nnz:
            raise WeightsError(
                f"The weights hold no link between any two of their {count(len(ids), 'unit')}."
            )
        normalize_in_place(csr, normalize)
        csr.indices = csr.indices.astype(np.int32, copy=False)
        csr.indptr = csr.indptr.astype(np.int32, copy=False)
        csr.has_canonical_format = True  # or SciPy would make a pass to find out
        self._keep(csr, ids, labelled, normalize)

    def _keep(
        self, matrix: sparse.csr_array | Array, ids: pd.Index, labelled: bool, normalize: str | None
    ) -> None:
        """Store a finished matrix. An array is one that links every pair of units."""
        self._stored = matrix
        self._ids = ids
        self._labelled = labelled
        self._normalize = normalize

    @property
    def _matrix(self) -> sparse.csr_array:
        """The sparse form, which the caller must not change."""
        return to_sparse(self._stored) if isinstance(self._stored, np.ndarray) else self._stored

    def _warn_of_islands(self) -> None:
        islands = self.islands
        if not islands:
            return
        message = (
            f"The weights have {count(len(islands), 'island')}, with no neighbours: {examples(islands)}. "
            "An island keeps a zero row, so its spatial lag is 0."
        )
        if not self._matrix.multiply(self._matrix.T).nnz:
            message += " No link runs both ways: if neighbours are mutual, list each link in both directions."
        warn(message, WeightsWarning)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        normalize: str | None = "row",
        *,
        ids: Iterable[Any] | None = None,
        binary: bool = False,
        sheet: str | int | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> Weights:
        """Read weights from a file.

        Parameters
        ----------
        path : str or path
            By its extension: GAL, GWT, KWT, Stata ``.dta``, MATLAB ``.mat``, ArcGIS ``.swm``, Matrix
            Market (``.mtx``), SciPy ``.npz``, or an edge list or a matrix in text, Excel or dBase.
        normalize : {"row", "spectral", "minmax", None}
        ids : sequence, optional
            The unit of each row, in order, in place of any labels in the file. For a list of links
            that leaves out its islands, all the units.
        binary : bool
            Give every link the weight 1, as when the file holds distances between neighbours.
        sheet : str or int, optional
            The sheet of a workbook, by name or position from 0; or the variable of a MATLAB file.
        encoding : str, optional
            The code page of a text file that is not Unicode.
        decimal : {".", ","}, optional
            The decimal mark, if the file leaves it open.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> import spdpd
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "links.csv")
        ...     _ = path.write_text("from,to\\na,b\\nb,a\\nb,c\\nc,b\\n")
        ...     w = spdpd.Weights.read(path)
        >>> w
        <Weights: 3 units, 4 links, normalize='row'>
        """
        # Slow to import, because of pyarrow.
        from spdpd._files.source import Source
        from spdpd._files.weights import read_weights

        given = None if ids is None else matrices.checked_ids(ids)
        source = Source(
            Path(path),
            WeightsError,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
            ids=given,
            binary=binary,
        )
        parsed = read_weights(source)
        if binary:
            parsed = matrices.unpack(parsed)
            matrices.clear_void_diagonal(parsed.matrix)
            values = parsed.matrix.data
            values[np.isfinite(values) & (values > 0)] = 1
        return cls(parsed, normalize=normalize)

    @classmethod
    def from_edges(
        cls,
        source: Iterable[Any],
        target: Iterable[Any],
        weight: Any = None,
        ids: Iterable[Any] | None = None,
        normalize: str | None = "row",
    ) -> Weights:
        """Build weights from directed links: ``W[source, target] = weight``.

        Parameters
        ----------
        source, target : sequence
            The ids at the two ends of each link. Mutual neighbours need a link each way.
        weight : sequence of float, optional
            1 for every link by default.
        ids : sequence, optional
            Every unit, islands included. By default, the sorted ids that occur in the links.
        normalize : {"row", "spectral", "minmax", None}

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.from_edges(["a", "a", "b", "c"], ["b", "c", "a", "a"], weight=[3, 1, 1, 1])
        >>> w.matrix.toarray()[0].tolist()
        [0.0, 0.75, 0.25]
        """
        try:
            starts, ends = plain_index(source), plain_index(target)
            values = None if weight is None else np.broadcast_to(np.asarray(weight, float), len(starts))
        except (TypeError, ValueError):
            raise WeightsError(
                "source and target must each list one id per link, and weight one number per link."
            ) from None
        if len(starts) != len(ends):
            raise WeightsError(f"source has {len(starts):,} ids and target {len(ends):,}; give one per link.")
        both = starts.append(ends)
        if both.hasnans:
            raise WeightsError(
                f"The link at position {np.argmax(both.isna()) % len(starts)} has a missing id."
            )
        if ids is None:
            (rows, columns), index = code_ends(both)
        else:
            index = matrices.checked_ids(ids)
            positions = find(both, index)[0]
            if (positions < 0).any():
                unknown = both[positions < 0].unique()
                raise WeightsError(f"The links name units that are not in ids: {examples(unknown)}.")
            rows, columns = positions.reshape(2, -1)
        repeat = matrices.first_repeat(rows, columns, len(index))
        if repeat is not None:
            raise WeightsError(
                f"The link from {show(starts[repeat])} to {show(ends[repeat])} is duplicated at position "
                f"{repeat}. Give each directed link once."
            )
        return cls(matrices.from_links(rows, columns, values, len(index)), index, normalize)

    @classmethod
    def from_points(
        cls,
        coordinates: Any,
        ids: Iterable[Any] | None = None,
        neighbours: int | None = None,
        within: float | None = None,
        power: float = 0,
        geographic: bool = False,
        normalize: str | None = "row",
    ) -> Weights:
        """Build weights from the distances between points: the nearest, those in a band, or all pairs.

        Parameters
        ----------
        coordinates : array, DataFrame or GeoSeries of points
            One row a unit. An index gives the ids.
        ids : sequence or str, optional
            The unit of each row, or the column that holds it.
        neighbours : int, optional
            Link each unit to so many nearest. Ties go to the lowest coordinates, then the lowest id.
        within : float, optional
            Link only units that are at most this far apart.
        power : float
            Weigh a link by its distance to the minus ``power``: 0 for equal weights, 1 for inverse distance.
        geographic : bool
            Take (longitude, latitude) in degrees, and measure great circles in kilometres.
        normalize : {"row", "spectral", "minmax", None}

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights.from_points([[0, 0], [1, 0], [0, 3], [9, 9]], neighbours=2, power=1)
        >>> w.matrix.toarray()[0].round(2).tolist()
        [0.0, 0.75, 0.25, 0.0]
        """
        built = points.from_points(coordinates, ids, neighbours, within, power, geographic)
        return cls(built, normalize=normalize)

    @classmethod
    def from_shapes(
        cls, shapes: Any, id: str | None = None, contiguity: str = "queen", normalize: str | None = "row"
    ) -> Weights:
        """Build contiguity from polygons. This needs libpysal, which the extra ``geo`` installs.

        Parameters
        ----------
        shapes : GeoDataFrame, GeoSeries, str or path
            Polygons, or a file of them that geopandas reads.
        id : str, optional
            The column of ids; by default the index.
        contiguity : {"queen", "rook"}
            Neighbours share a vertex; or an edge.
        normalize : {"row", "spectral", "minmax", None}

        Examples
        --------
        >>> import geopandas
        >>> import shapely
        >>> import spdpd
        >>> squares = [shapely.box(x, y, x + 1, y + 1) for x in (0, 1) for y in (0, 1)]
        >>> shapes = geopandas.GeoDataFrame({"name": list("abcd")}, geometry=squares)
        >>> spdpd.Weights.from_shapes(shapes, id="name", contiguity="rook")
        <Weights: 4 units, 8 links, normalize='row'>
        """
        return cls(from_shapes(shapes, id, contiguity), normalize=normalize)

    @classmethod
    def from_attribute(cls, values: Any, power: float = 1, normalize: str | None = "row") -> Weights:
        """Link all pairs with the weight ``1 / abs(a_i - a_j) ** power``, as for economic distance.

        Parameters
        ----------
        values : Series
            One number for each unit, indexed by id. No two may be equal.
        power : float
        normalize : {"row", "spectral", "minmax", None}

        Examples
        --------
        >>> import pandas as pd
        >>> import spdpd
        >>> w = spdpd.Weights.from_attribute(pd.Series({"a": 10, "b": 12, "c": 14}), normalize=None)
        >>> w.matrix.toarray()[0].tolist()
        [0.0, 0.5, 0.25]
        """
        return cls(attributes.from_attribute(values, power), normalize=normalize)

    @classmethod
    def from_groups(cls, labels: Any, normalize: str | None = "row") -> Weights:
        """Link each unit to the others of its group.

        Parameters
        ----------
        labels : Series
            The group of each unit, indexed by id.
        normalize : {"row", "spectral", "minmax", None}

        Examples
        --------
        >>> import pandas as pd
        >>> import spdpd
        >>> region = pd.Series({"a": "east", "b": "west", "c": "east", "d": "west"})
        >>> spdpd.Weights.from_groups(region).matrix.toarray()[0].tolist()
        [0.0, 0.0, 1.0, 0.0]
        """
        return cls(attributes.from_groups(labels), normalize=normalize)

    @classmethod
    def lattice(cls, rows: int, cols: int, kind: str = "queen", normalize: str | None = "row") -> Weights:
        """Build contiguity on a grid whose cells are numbered row by row, without ids.

        Parameters
        ----------
        rows, cols : int
        kind : {"queen", "rook", "bishop"}
            Neighbours share a side or a corner; a side; or only a corner.
        normalize : {"row", "spectral", "minmax", None}

        Examples
        --------
        >>> import spdpd
        >>> spdpd.Weights.lattice(3, 3, kind="rook")
        <Weights: 9 units, 24 links, no ids, normalize='row'>
        """
        rows, cols = positive_integer(rows, "rows"), positive_integer(cols, "cols")
        if kind not in _MOVES:
            raise WeightsError(f"The kind of lattice must be 'queen', 'rook' or 'bishop', not {kind!r}.")
        matrices.check_size(rows * cols, rows * cols * len(_MOVES[kind]), "the lattice")
        grid = np.arange(rows * cols, dtype=np.int32).reshape(rows, cols)
        padded = np.pad(grid, 1, constant_values=-1)
        ends = np.stack(
            [padded[1 + i : 1 + i + rows, 1 + j : 1 + j + cols] for i, j in _MOVES[kind]], axis=-1
        )
        inside = ends >= 0
        starts = np.broadcast_to(grid[:, :, None], ends.shape)
        return cls(matrices.from_links(starts[inside], ends[inside], None, grid.size), None, normalize)

    @classmethod
    def ring(cls, n: int, reach: int = 1, normalize: str | None = "row") -> Weights:
        """Build a circle of ``n`` units without ids, each linked to ``reach`` ahead and ``reach`` behind.

        Examples
        --------
        >>> import spdpd
        >>> spdpd.Weights.ring(5).matrix.toarray()[0].tolist()
        [0.0, 0.5, 0.0, 0.0, 0.5]
        """
        n, reach = positive_integer(n, "n"), positive_integer(reach, "reach")
        if 2 * reach >= n:
            raise WeightsError(f"A ring with reach {reach} needs at least {2 * reach + 1} units, not {n}.")
        matrices.check_size(n, 2 * n * reach, "the ring")
        starts = np.repeat(np.arange(n), 2 * reach)
        ends = (starts + np.tile(np.r_[-reach:0, 1 : reach + 1], n)) % n
        return cls(matrices.from_links(starts, ends, None, n), None, normalize)

    @property
    def matrix(self) -> sparse.csr_array:
        """A copy of the normalised matrix, in the order of `ids`.

        Examples
        --------
        >>> import spdpd
        >>> spdpd.Weights([[0, 2], [5, 0]]).matrix.toarray().tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        return self._matrix if isinstance(self._stored, np.ndarray) else self._stored.copy()

    @property
    def ids(self) -> pd.Index:
        """The unit of each row; row numbers if the weights have no ids.

        Examples
        --------
        >>> import spdpd
        >>> spdpd.Weights([[0, 1], [1, 0]], ids=["north", "south"]).ids.tolist()
        ['north', 'south']
        """
        return self._ids.copy(deep=True)

    @property
    def n(self) -> int:
        """The number of units.

        Examples
        --------
        >>> import spdpd
        >>> spdpd.Weights.lattice(3, 4).n
        12
        """
        return len(self._ids)

    @property
    def normalize(self) -> str | None:
        """How the weights were normalised.

        Examples
        --------
        >>> import spdpd
        >>> spdpd.Weights.ring(5, normalize="spectral").normalize
        'spectral'
        """
        return self._normalize

    @property
    def islands(self) -> list[Any]:
        """The ids of the units without neighbours.

        Examples
        --------
        >>> import spdpd
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", spdpd.WeightsWarning)
        ...     w = spdpd.Weights.from_edges(["a", "b"], ["b", "a"], ids=["a", "b", "c"])
        >>> w.islands
        ['c']
        """
        return self._ids[self._isolated].tolist()

    @property
    def bounds(self) -> tuple[float, float]:
        """The open interval around 0 of the coefficients ``a`` for which ``I - a W`` is invertible.

        Examples
        --------
        >>> import spdpd
        >>> lower, upper = spdpd.Weights.ring(5).bounds
        >>> print(f"{lower:.3f} {upper:.3f}")
        -1.236 1.000
        """
        return self._space.bounds

    def logdet(self, coefficient: float, method: str = "auto") -> float:
        """Return ``ln |I - coefficient * W|``.

        Parameters
        ----------
        coefficient : float
            Inside `bounds`.
        method : {"auto", "exact", "chebyshev", "barry-pace"}

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights([[0, 1], [1, 0]])
        >>> print(f"{w.logdet(0.5):.4f}")  # ln(1 - 0.25)
        -0.2877
        """
        return self._space.logdet(coefficient, method)

    def subset(self, ids: Iterable[Any]) -> Weights:
        """Keep the units in ``ids`` and the links among them, and normalise again.

        An id may be repeated, so the unit column of a long frame can be passed as it is.

        Examples
        --------
        >>> import spdpd
        >>> w = spdpd.Weights([[0, 1, 1], [1, 0, 0], [1, 0, 0]], ids=["a", "b", "c"])
        >>> w.subset(["a", "b"]).matrix.toarray().tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        if isinstance(ids, str) or not isinstance(ids, Iterable):
            raise WeightsError(f"subset takes a list of ids, not {ids!r}.")
        wanted = plain_index(ids).unique()
        known = self._ids_for(wanted)
        positions = find(wanted, self._ids if known is None else known)[0]
        if (positions < 0).any():
            absent = wanted[positions < 0]
            raise WeightsError(
                f"Cannot keep {count(len(absent), 'id')} that the weights lack: {examples(absent)}. "
                f"The weights have ids such as {examples(self._ids)}."
            )
        positions = pd.unique(positions)
        result = self._cut(positions)
        if (result._isolated & ~self._isolated[positions]).any():
            result._warn_of_islands()
        return result

    def lag(self, values: Any) -> Any:
        """Return the spatial lag of values, in the form and order in which they came.

        Parameters
        ----------
        values : Series, DataFrame or array
            Indexed by id, or for a panel by (unit, time). An array's rows are in the order of `ids`.
            A missing value or row makes the lags of its neighbours NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> import spdpd
        >>> w = spdpd.Weights([[0, 1, 1], [1, 0, 0], [1, 0, 0]], ids=["a", "b", "c"])
        >>> w.lag(pd.Series({"c": 4, "a": 1, "b": 2})).to_dict()
        {'c': 1.0, 'a': 3.0, 'b': 1.0}
        """
        return spatial_lag(self._matrix, self._ids_for, values)

    def summary(self) -> WeightsSummary:
        """Describe the weights. The result prints as a table, and its ``facts`` are (label, value) pairs.

        Examples
        --------
        >>> import spdpd
        >>> facts = dict(spdpd.Weights.lattice(3, 3, "rook").summary().facts)
        >>> facts["Neighbours"]
        'min 2, mean 2.67, max 4'
        """
        self._refuse_zero()
        bounds = self.bounds if self.n <= MOST_UNITS_FOR_BOUNDS else None
        return summarize(self._matrix, self._own_ids, self._normalize, bounds)

    def write(self, path: str | PathLike[str]) -> None:
        """Save the weights, so that ``Weights.read(path, self.normalize)`` returns them unchanged.

        Parameters
        ----------
        path : str or path
            By its extension: GAL, GWT, KWT, an edge list in CSV, TSV or Excel, Matrix Market or SciPy
            ``.npz``. A format that would lose a weight or an id is refused.

        Examples
        --------
        >>> import tempfile
        >>> from pathlib import Path
        >>> import spdpd
        >>> w = spdpd.Weights([[0, 1, 2], [1, 0, 0], [1, 0, 0]], ids=["30", "10", "20"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     w.write(Path(folder, "links.csv"))
        ...     again = spdpd.Weights.read(Path(folder, "links.csv"))
        >>> again.ids.tolist()
        ['30', '10', '20']
        """
        from spdpd._files.writing import Saved, write_weights  # slow to import, because of pyarrow

        self._refuse_zero()
        write_weights(Saved(Path(path), self._matrix, self._own_ids, self._is_binary))

    def __mul__(self, other: Weights | float) -> Weights:
        if not isinstance(other, Weights):
            return self.__rmul__(other)
        product = self._matrix.multiply(self._in_own_order(other, other._matrix))
        if not product.count_nonzero():
            raise WeightsError("The two weights have no link in common, so their product is empty.")
        result = self._combined(other, product)
        if result._isolated.sum() > self._isolated.sum():
            result._warn_of_islands()
        return result * (self._multiple * other._multiple)

    def __rmul__(self, factor: float) -> Weights:
        if not isinstance(factor, Real):
            return NotImplemented
        multiple = self._multiple * not_negative(factor, "A multiple of weights")
        result = copy(self)
        if self._normalize is None and multiple:
            result._adopt(self._checked(multiple * self._matrix), self._ids, self._labelled, None)
        else:
            result._multiple = multiple
        return result

    def __truediv__(self, divisor: float) -> Weights:
        return self * (1 / float(divisor)) if isinstance(divisor, Real) else NotImplemented

    def __add__(self, other: Weights | int) -> Weights:
        if not isinstance(other, Weights):
            return self.__radd__(other)
        total = self._term + self._in_own_order(other, other._term)
        result = self._combined(other, total.copy())
        if self._normalize is not None:
            result._total = total
        return result

    def __radd__(self, start: int) -> Weights:
        # sum() starts from 0.
        return self if isinstance(start, Real) and start == 0 else NotImplemented

    @property
    def _term(self) -> sparse.csr_array:
        """What these weights add to a sum."""
        return self._multiple * (self._matrix if self._total is None else self._total)

    def _in_own_order(self, other: Weights, matrix: sparse.csr_array) -> sparse.csr_array:
        """Put a matrix whose rows are those of ``other`` in the order of these weights."""
        if other._labelled and not self._labelled:
            rows = inverse(rows_for(other._ids, None, self.n, "the second weights"))
        else:
            rows = rows_for(self._ids, other._ids_for(self._ids), other.n, "the first weights")
        return matrix[rows][:, rows]

    def _combined(self, other: Weights, matrix: sparse.csr_array) -> Weights:
        """Take over a matrix made from these weights and ``other``, and normalise it as these are."""
        ids = self._ids
        if other._labelled and not self._labelled:
            ids = other._ids[sorting_order(other._ids)]
        result = object.__new__(type(self))
        result._adopt(self._checked(matrix), ids, self._labelled or other._labelled, self._normalize)
        result._aliases = self._aliases
        return result

    def _checked(self, matrix: sparse.csr_array) -> sparse.csr_array:
        matrices.check_size(self.n, matrix.nnz)
        matrices.check_values(matrix, self._ids)
        return matrix

    def _refuse_zero(self) -> None:
        if self._multiple == 0:
            raise WeightsError("These weights were multiplied by 0, and serve only as a term of a sum.")

    def _is_binary(self) -> bool:
        """Tell whether the links alone, normalised as these weights are, give them to the last bit."""
        links = self._matrix.copy()
        links.data[:] = 1
        normalize_in_place(links, self._normalize)
        return np.array_equal(links.data, self._matrix.data)

    # From here on is what the panel and the command line may ask of the weights. The fields that `_adopt`
    # sets stay within this package.

    @property
    def _own_ids(self) -> pd.Index | None:
        """The ids, not copied; None if the rows have only their numbers."""
        return self._ids if self._labelled else None

    @property
    def _labellings(self) -> list[pd.Index]:
        """Each way to name the rows: the ids, if there are any, and then the aliases."""
        return [self._ids, *self._aliases] if self._labelled else list(self._aliases)

    @property
    def _n_links(self) -> int:
        return self.n * (self.n - 1) if isinstance(self._stored, np.ndarray) else self._stored.nnz

    def _ids_for(self, labels: pd.Index) -> pd.Index | None:
        """Return the ids, or else the aliases, that know most of ``labels``; None if rows have no labels."""
        if not self._aliases:
            return self._own_ids
        found = [(ids, find(labels, ids)[0] >= 0) for ids in self._labellings]
        # A few numbers in common are chance; a few names are not.
        likely = [
            (ids, known.sum())
            for ids, known in found
            if known.all() or (known.any() and ids.dtype.kind != "i")
        ]
        if likely:
            return max(likely, key=lambda entry: entry[1])[0]
        return self._own_ids

    @classmethod
    def _as_they_are(cls, matrix: sparse.csr_array, ids: pd.Index) -> Weights:
        """Take over a matrix that is known to be valid, without a copy, a normalisation or a warning."""
        result = object.__new__(cls)
        result._adopt(matrix, ids, labelled=True, normalize=None)
        return result

    def _cut(self, positions: Array) -> Weights:
        """Keep the rows and columns at ``positions``, and normalise again, without any warning."""
        result = object.__new__(type(self))
        part = self._matrix[positions][:, positions]
        result._adopt(part, self._ids[positions], self._labelled, self._normalize)
        result._aliases = tuple(labels[positions] for labels in self._aliases)
        return result

    @property
    def _isolated(self) -> Array:
        """A mask of the islands."""
        if isinstance(self._stored, np.ndarray):
            return np.zeros(self.n, bool)
        return self._stored.indptr[1:] == self._stored.indptr[:-1]

    @cached_property
    def _rank(self) -> Array:
        """The position of each row's id among the sorted ids."""
        return inverse(sorting_order(self._ids))

    @cached_property
    def _space(self) -> Space:
        """The matrix in the internal order of the units, with all that fits have computed from it."""
        self._refuse_zero()
        return Space.ordered(self._stored, self._rank)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_rank", "_space")}

    def __repr__(self) -> str:
        parts = [count(self.n, "unit"), count(self._n_links, "link")]
        if self._isolated.any():
            parts.append(count(int(self._isolated.sum()), "island"))
        if not self._labelled:
            parts.append("no ids")
        return f"<Weights: {', '.join(parts)}, normalize={self._normalize!r}>"


def _relabel(matrix: Any, own: pd.Index | None, ids: pd.Index) -> tuple[Any, pd.Index]:
    if len(ids) != matrix.shape[0]:
        raise WeightsError(
            f"The matrix has {matrix.shape[0]:,} rows, but ids has {len(ids):,}; give one per row."
        )
    # libpysal numbers the units from 0 when it is given no ids, so those labels say nothing.
    if own is not None and not own.equals(pd.RangeIndex(len(own))):
        positions = permutation(ids, own)
        if positions is not None:
            matrix = matrix[positions][:, positions]
    return matrix, ids


def as_weights(source: Any) -> Weights:
    """Return ``source`` if it is a `Weights`, and otherwise row-standardised weights made from it."""
    return source if isinstance(source, Weights) else Weights(source)
