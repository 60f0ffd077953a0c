"""From a job to its model and its pipeline."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs

from smcframe import Method, Model, Pipeline, SelfOrganizing, Switch, Switching, Unknown, bind, lookup
from smcframe.cli.job import PARTS, Job
from smcframe.cli.toml import CODE
from smcframe.cli.values import MARKS, decoded, named
from smcframe.engine.registry import KINDS, build, options_of, registry, resolve
from smcframe.errors import OptionError, SmcError, UnknownNameError, suggest

_USUAL = {"proposal": "system-noise", "resampler": "systematic", "smoother": "fixed-lag"}
_WRAPPERS = {"self-organizing": ("unknowns", "joint"), "switching": ("switches",)}


def factory_of(kind: str, name: Any) -> Callable[..., Any]:
    """The class or function that a part's name stands for."""
    if not isinstance(name, str):
        raise OptionError(f'Give the {kind} as name = "...". `smcframe list {kind}s` shows the names.')
    if CODE.fullmatch(name) or name.endswith(".py"):
        return named(name)
    try:
        return registry().find(kind, name).factory
    except UnknownNameError:
        if ":" in name and name.partition(":")[0] not in {each.source for each in registry().entries}:
            return named(name)
        raise


def options_in(table: Mapping[str, Any], factory: Any) -> dict[str, Any]:
    """A part's options, still plain. TOML reads `trend.tau2 = 1` as nested tables, which here become a path again."""
    given = {key: value for key, value in table.items() if key not in ("name", "options")}
    given |= table["options"] if isinstance(table.get("options"), Mapping) else {}
    defaults = options_of(factory)
    options: dict[str, Any] = {}
    for key, value in given.items():
        is_own = key in defaults and not attrs.has(type(defaults[key]))
        whole = "." in key or is_own or (isinstance(value, Mapping) and _is_vacant(factory, key))
        options |= {key: value} if whole else dict(_paths(key, value))
    terms = {path.partition(".")[0] for path in options if path.count(".") == 1} - options.keys()
    return folded(options | {term: {} for term in sorted(terms) if _is_vacant(factory, term)})


def _is_vacant(factory: Any, key: str) -> bool:
    """Whether a table would add a term that the model does not have by default."""
    try:
        return lookup(factory() if callable(factory) else factory, key) is None
    except (SmcError, TypeError):
        return False


def folded(options: Mapping[str, Any]) -> dict[str, Any]:
    """A path into a table that is given too goes into that table."""
    found = dict(options)
    for path in options:
        outer, _, key = path.rpartition(".")
        if key.isidentifier() and isinstance(found.get(outer), Mapping):
            found[outer] = {**found[outer], key: found.pop(path)}
    return found


def _paths(path: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping) and value and not value.keys() & {*MARKS, "kind"} and not _is_unknown(value):
        for key, each in value.items():
            yield from _paths(f"{path}.{key}", each)
    else:
        yield path, value


def _is_unknown(table: Mapping[str, Any]) -> bool:
    """`{ prior = "Uniform(0, 1)" }` is one, while `tau2.prior.low` is a path."""
    prior = table.get("prior")
    return prior is not None and "class" not in table and (not isinstance(prior, Mapping) or "class" in prior)


def typed(options: Mapping[str, Any], factory: Any) -> dict[str, Any]:
    """The options as Python's values. A user's class may check nothing, so a number's place is kept for a number."""
    defaults = options_of(factory)
    values = {}
    for key, given in options.items():
        try:
            value = _parameter(given)
        except (OptionError, UnknownNameError) as error:
            raise OptionError(f"{key} cannot be made. {error}") from None
        default = defaults.get(key)
        if type(default) is float and isinstance(value, str) and not _takes_text(factory, key):
            raise OptionError(f"{key} is {value!r}: give a number, such as {default:g}.")
        if type(default) is float and isinstance(value, numbers.Integral) and not isinstance(value, bool):
            value = float(value)
        values[key] = tuple(value) if type(default) is tuple and isinstance(value, list) else value
    return values


def _takes_text(factory: Any, key: str) -> bool:
    """Whether an option is declared as, say, `float | str`."""
    fields = attrs.fields_dict(factory) if isinstance(factory, type) and attrs.has(factory) else {}
    return key in fields and bool(re.search(r"\b(str|Literal)\b", str(fields[key].type)))


def _parameter(value: Any) -> Any:
    if isinstance(value, Mapping) and _is_unknown(value):
        return build(Unknown, "An unknown", decoded(value))
    return decoded(value)


def part_of(kind: str, table: Mapping[str, Any]) -> Any:
    table = {"name": _USUAL.get(kind), **table}
    factory = factory_of(kind, table["name"])
    options = typed(options_in(table, factory), factory)
    if not callable(factory):
        return resolve(kind, factory, options)
    # A path may lead into a term that another option adds.
    later = [path for path in options if any(path.startswith((f"{key}.", f"{key}[")) for key in options)]
    values = {path: options.pop(path) for path in later}
    part = bind(build(factory, f"The {kind} {table['name']!r}", options), values)
    if not isinstance(part, KINDS[kind]):
        raise OptionError(f"{table['name']} is not a {kind}: it must derive from smc.{KINDS[kind].__name__}.")
    return part


def model_of(job: Job) -> Model:
    with job.at("model"):
        model = part_of("model", job.get("model", {}))
    for number, table in enumerate(job.get("wrappers", ())):
        model = _wrapped(model, table, job, f"wrappers[{number}]")
    with job.at("set"):
        return bind(model, _later(job, of_parts=False))


def _later(job: Job, of_parts: bool) -> dict[str, Any]:
    """The values of `[set]`, which apply once the model is wrapped and the parts are made."""
    given = flat(job.get("set", {}))
    given = {path: each for path, each in given.items() if not (job.names_a_method and path.startswith("method."))}
    return {path: decoded(each) for path, each in given.items() if (path.partition(".")[0] in PARTS) == of_parts}


def method_of(job: Job) -> Method:
    given = flat(job.get("set", {}))
    options = {path.removeprefix("method."): each for path, each in given.items() if path.startswith("method.")}
    with job.at("method"):
        return part_of("method", {"name": job.get("method"), **options})


def _wrapped(model: Model, table: Any, job: Job, key: str) -> Model:
    name = table.get("name") if isinstance(table, Mapping) else None
    if not isinstance(name, str) or name not in _WRAPPERS:
        raise job.error(f"{key}.name", f"Name the wrapper. {suggest(name or '', _WRAPPERS)}")
    for other in table.keys() - {"name", *_WRAPPERS[name]}:
        raise job.error(f"{key}.{other}", f"There is no such key. {suggest(other, _WRAPPERS[name])}")
    field = _WRAPPERS[name][0]
    if not isinstance(table.get(field), Mapping):
        raise job.error(f"{key}.{field}", f"Give a table of {field}, by name.")
    made: dict[str, Any] = {}
    for path, value in table[field].items() if name == "switching" else flat(table[field]).items():
        with job.at(f"{key}.{field}.{path}"):
            made[path] = _switch(value) if name == "switching" else _parameter(value)
    with job.at(key):
        if name == "switching":
            return Switching(model, made)
        return SelfOrganizing(model, made, joint=named(table["joint"]) if "joint" in table else None)


def flat(table: Mapping[str, Any]) -> dict[str, Any]:
    """By path, whether the file's keys were quoted or dotted."""
    return {path: each for key, value in table.items() for path, each in _paths(key, value)}


def _switch(table: Any) -> Switch:
    if not (isinstance(table, Mapping) and isinstance(table.get("regimes"), Mapping)):
        raise OptionError("Give a table with regimes, such as regimes = { calm = { tau2 = 0.01 }, wild = {} }.")
    regimes = {name: _regime(each) for name, each in table["regimes"].items()}
    return build(Switch, "A switch", {**table, "regimes": regimes})


def _regime(table: Any) -> Any:
    if not isinstance(table, Mapping):
        return table
    if table.keys() == {"model"} and isinstance(table["model"], Mapping):
        return part_of("model", table["model"])
    return {path: _parameter(value) for path, value in flat(table).items()}


def pipeline_of(job: Job, model: Model) -> Pipeline:
    pipeline = Pipeline(model)
    calls: dict[str, Callable[[Any], Pipeline]] = {
        "particles": lambda count: pipeline.particles(count),
        "block": lambda size: pipeline.particles(pipeline.plan.particles, block=size),
        "seed": lambda seed: pipeline.seed(seed),
        "stream": lambda path: pipeline.stream(*path),
        "resample_below": lambda share: pipeline.resample_below(share),
        "compile": lambda enabled: pipeline.compile(enabled),
        "device": lambda name: pipeline.device(name),
        "keep": lambda steps: pipeline.keep(steps),
        "summaries": lambda table: pipeline.summaries(**decoded(table)),
        "checkpoint": lambda table: _checkpointed(pipeline, **table),
        "observers": lambda given: pipeline.observe(*map(_observer, given)),
    }
    for key, call in calls.items():
        if key in job.table:
            with job.at(key):
                pipeline = call(job.table[key])
    for kind in PARTS:
        if kind in job.table and not (kind == "smoother" and job.get("smoother.name") == "none"):
            with job.at(kind):
                pipeline = getattr(pipeline, kind)(part_of(kind, job.table[kind]))
    if job.names_a_method:
        with job.at("method"):
            pipeline = pipeline.method(method_of(job))
    with job.at("quasi_random"):
        pipeline = pipeline.quasi_random(job.get("quasi_random", False))
    with job.at("set"):
        return pipeline.set(_later(job, of_parts=True))


def _checkpointed(pipeline: Pipeline, /, folder: str | None = None, **options: Any) -> Pipeline:
    if folder is None:
        raise OptionError("A checkpoint needs a folder: give --checkpoint FOLDER, or the key folder.")
    return pipeline.checkpoint(folder, **options)


def _observer(given: Any) -> Any:
    found = named(given) if isinstance(given, str) else decoded(given)
    return found() if isinstance(found, type) else found
