"""The attributes that say which sweep a file holds, and the refusal to mix in another."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from beamdsl._results import schema
from beamdsl._sweep.grid import kind_of
from beamdsl._sweep.plan import Plan
from beamdsl._sweep.resume.changes import PYTHON, ChangeDetector, Record

# Format 1 has no dispersion.
_OPTIONAL = {"dispersion", schema.LACKS_METRICS}
_OPTIONAL_DIMENSIONS = {"weights": schema.TAP, **dict.fromkeys(schema.SHARED, "method")}


def _listed(names: Iterable[Any]) -> str:
    return ", ".join(sorted(map(str, names))) or "none"


class Provenance:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._scene = ChangeDetector(plan, plan.scene)
        self._methods = {label: ChangeDetector(plan, each) for label, each in plan.methods.items()}
        self._metrics = {
            name: ChangeDetector(plan, each, is_metric=True) for name, each in plan.metrics.items()
        }
        self._stored: Record = {"scene": None, "methods": {}, "metrics": {}}
        self._printed_methods: dict[str, str] = {}
        self.mended_methods: list[str] = []  # They have changed, but had never worked.

    def adopt(self, stored: xr.Dataset) -> str | None:
        """Go on from the `stored` results, or say why they are another sweep's."""
        try:
            record = json.loads(stored.attrs["definition"])
            reason = self._other_layout(stored, record) or self._other_code(stored, record)
            self._printed_methods = json.loads(stored.attrs["methods"])
        except (KeyError, TypeError, ValueError):
            return "it has been edited, and no longer says which sweep made it"
        self._stored = record
        return reason

    def _other_layout(self, stored: xr.Dataset, record: Record) -> str | None:
        plan, axes = self._plan, self._plan.grid.axes
        if stored.attrs["seed"] != str(plan.seed):
            return f"its seed is {stored.attrs['seed']}, not {plan.seed}"
        added = plan.metrics.keys() - record["metrics"].keys()
        if "dispersion" in added and "dispersion" in stored:
            return "it holds a dispersion already, so the new metric needs another name"
        added_columns = {column for name in added for column in plan.metric_columns(name)}
        for what, theirs, ours, may_differ in (
            ("its axes are", record["axes"], axes, set()),
            ("its metrics are", record["metrics"], plan.metrics, added),
            ("it keeps", record["keep"], plan.keep, set()),
            ("its variables are", stored.data_vars, plan.columns(), added_columns | _OPTIONAL),
        ):
            if (set(theirs) ^ set(ours)) - may_differ:
                return f"{what} {_listed(theirs)}, where this sweep has {_listed(ours)}"
        for name, values in axes.items():
            if (kind := kind_of(stored[name].values.ravel().tolist()[0])) != kind_of(values[0]):
                return f"its axis {name!r} holds {kind}"
        if plan.azimuths is not None and not np.array_equal(stored["azimuth"], plan.azimuths):
            return "its patterns are at other azimuths, which azimuths= sets"
        dimensions = {"method", "trial", *(name for name in axes if stored[name].ndim)}
        for name, column in plan.columns().items():
            if name in stored.data_vars:
                differing = set(stored[name].dims) ^ (dimensions | {column.inner}) - {None}
                if differing - {_OPTIONAL_DIMENSIONS.get(name)}:
                    return "it is a selection or an average of a sweep's results"
        return None

    def _other_code(self, stored: xr.Dataset, record: Record) -> str | None:
        python = ""
        if record["python"] != PYTHON:
            python = f" (it ran on Python {record['python']}, whose functions differ from these)"
        if not self._scene.matches(record["scene"]):
            return f"its {'scene' if self._plan.has_sinr else 'recording'} is different{python}"
        for name, metric in self._metrics.items():
            if name in record["metrics"] and not metric.matches(record["metrics"][name]):
                return f"its metric {name!r} is different{python}"
        for label, method in self._methods.items():
            if label not in stored["method"].values:
                record["methods"].pop(label, None)
            elif not method.matches(record["methods"][label]):
                status = stored["status"].sel({"method": label})
                if ((status != schema.FAILED) & (status != schema.PENDING)).any():
                    return f"its method {label!r} is different{python}. A new label would keep both"
                self.mended_methods.append(label)
                del record["methods"][label]
        return None

    def attrs(self) -> dict[str, str]:
        stored = self._stored

        def records(kind: str, identities: dict[str, ChangeDetector]) -> Record:
            ours = {name: each.record(stored[kind].get(name)) for name, each in identities.items()}
            return stored[kind] | ours

        def printed(identities: dict[str, ChangeDetector], earlier: dict[str, str]) -> str:
            texts = earlier | {name: each.description for name, each in identities.items()}
            return json.dumps(texts, ensure_ascii=False)

        definition = {
            "axes": list(self._plan.grid.axes),
            "keep": self._plan.keep,
            "python": PYTHON,
            "scene": self._scene.record(stored["scene"]),
            "methods": records("methods", self._methods),
            "metrics": records("metrics", self._metrics),
        }
        return {
            "seed": str(self._plan.seed),  # netCDF has no integers above 64 bits.
            "scene": self._scene.description,
            "methods": printed(self._methods, self._printed_methods),
            "metrics": printed(self._metrics, {}),
            "definition": json.dumps(definition, sort_keys=True),
        }
