"""`read` and `FaultTree`."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtos._inputs.checks import check_key, check_shape
from jaxtos._inputs.rank import Rank, nodes_under
from jaxtos._jax.concrete import is_concrete
from jaxtos.openpsa._elements import Element, parse_files
from jaxtos.openpsa._expressions import Reading
from jaxtos.openpsa._logic import Logic
from jaxtos.openpsa._model import GATE, Model
from jaxtos.openpsa._parts import Parts

Path = str | os.PathLike[str]
_SHOWN = 50  # names of gates, in a message


class FaultTree(NamedTuple):
    """What `read` returns. `log_mass(components, top, high=mission_time)` is the top event's log probability.

    Attributes:
        components: for each basic event under the top gate, the distribution of its failure time. For a
            member of a common-cause group, that is the time of its own cause alone, and each
            cause that it shares is a part too.
        top: the `Rank` of the top gate.
        gates: the `Rank`s of the top gate and of those under it, by name, less any that were folded away.
        mission_time: as it was given.
    """

    components: dict[str, Any]
    top: Rank
    gates: dict[str, Rank]
    mission_time: float


def _files_of(paths: Any) -> list[str]:
    listed = [*paths] if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    if hasattr(paths, "read") or not all(isinstance(x, str | os.PathLike) for x in listed):
        raise TypeError(f"paths={paths!r:.60} is not a path. Pass the path of a file, or a list of them.")
    if not listed:
        raise ValueError("paths is empty. Pass the path of at least one file.")
    return [*map(os.fsdecode, listed)]


def _is_time(x: Any) -> bool:
    value = np.asarray(x)
    return value.shape == () and value.dtype.kind in "fiu" and bool(0 <= value < np.inf)


def _seed_of(key: Any) -> list[int]:
    check_key(key)
    if not is_concrete(key):
        raise TypeError(
            "key is traced, and a file is read on the host. Read it outside jit and vmap, with shape."
        )
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(key)).tolist()


def _find_top(model: Model, logic: Logic, top: str | None, files: list[str]) -> Element:
    unused = logic.unused_gates()
    if found := (model.find(top, [GATE]) if top is not None else unused[0] if len(unused) == 1 else None):
        return found
    where = files[0] if len(files) == 1 else f"{files[0]} and {len(files) - 1} more"
    if not unused:
        remedy = "Pass the file of its fault trees too."
        if model.has_event_tree:
            remedy = "It has an event tree, whose sequences are not read. Use a tool such as SCRAM for those."
        raise ValueError(f"{where}: the model has no <define-gate>. {remedy}")
    names = ", ".join([f"{model.names[x]:.200}" for x in unused[:_SHOWN]] + ["..."] * (len(unused) > _SHOWN))
    cause = f"has {len(unused)} top gates" if top is None else f"has no gate top={top!r:.200}"
    raise ValueError(f"{where}: the model {cause}. Pass as top any gate's name, such as one of: {names}.")


def read(
    paths: Path | Iterable[Path],
    top: str | None = None,
    mission_time: float = 8760.0,
    *,
    at_mission_time: bool = False,
    key: Array | None = None,
    shape: int | Sequence[int] = (),
) -> FaultTree:
    """Reads a coherent fault tree in the Open-PSA Model Exchange Format.

    A constant probability is a part that fails on demand: at time 0, or never. An `exponential`, a `Weibull`
    or a `GLM` with no repair is a lifetime, if its time is the mission time or a multiple of it. The parts
    have JAX's default dtype, and are pytrees.

    Args:
        paths: a file, or all the files of one model.
        top: the name of a gate, or its dotted path if it is private. By default, the one that no other uses.
        mission_time: in the unit of the file's rates. It changes no part unless `at_mission_time` is true,
            since a lifetime is a whole distribution.
        at_mission_time: if true, every part fails on demand, with the probability that it has at
            `mission_time`. Any expression of the time is then read, as for a part that is repaired or tested.
        key: a PRNG key, with which the random deviates are drawn. It cannot be traced. With none, each
            stands for its mean. A parameter is drawn once, however many parts use it.
        shape: the shape of the trials that are drawn with `key`, which is the batch shape of every part.

    Raises:
        ValueError: with the file, the element and the cause, for a model that is malformed, has a negation
            under `top` once its constants are folded, or uses a construct that is not supported.

    Examples:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> path = pathlib.Path(folder.name, "valves.xml")
        >>> _ = path.write_text('''<opsa-mef><define-fault-tree name="line">
        ...   <define-gate name="blocked"><or><event name="inlet"/><event name="outlet"/></or></define-gate>
        ...   <define-basic-event name="inlet"><float value="0.1"/></define-basic-event>
        ...   <define-basic-event name="outlet"><float value="0.2"/></define-basic-event>
        ... </define-fault-tree></opsa-mef>''')
        >>> tree = jaxtos.openpsa.read(path)
        >>> round(float(jnp.exp(jaxtos.log_mass(tree.components, tree.top, high=tree.mission_time))), 5)
        0.28
        >>> folder.cleanup()
    """
    if not isinstance(top, str | None):
        raise TypeError(f"top={top!r:.60} is not a string. Pass the name of a gate.")
    if not _is_time(mission_time):
        raise ValueError(f"mission_time={mission_time!r:.60} is not a time. Pass a finite number, from 0 up.")
    if not isinstance(at_mission_time, bool | np.bool_):
        raise TypeError(f"at_mission_time={at_mission_time!r:.60} is not a boolean. Pass True or False.")
    if (shape := check_shape(shape)) and key is None:
        raise ValueError(f"shape={shape} asks for trials, and there is no key to draw them. Pass a key.")
    reading = Reading(mission_time, at_mission_time, None if key is None else _seed_of(key), shape)
    logic = Logic(model := Model(parse_files(files := _files_of(paths))))
    rank = logic.rank_of(_find_top(model, logic, top, files), parts := Parts(model, reading))
    under = set(nodes_under(rank))  # This leaves out what was folded away.
    gates = {
        model.names[x]: own
        for x, own in logic.formulas.items()
        if x.tag == GATE and isinstance(own, Rank) and own in under
    }
    components = {name: parts.distribution(name) for name in sorted(x for x in under if isinstance(x, str))}
    return FaultTree(components, rank, gates, mission_time)
