"""The path that `solve`, `lstsq` and `pagerank` share: cluster, Preprocess, solve, report."""

import contextlib
import dataclasses
import re
import secrets
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polylin
from polylin.bars import Show, bar, showing
from polylin.cli.options import Planning, Reporting, Stopping, Where
from polylin.cli.stored import doubt_about_names, require_same_problem
from polylin.cli.terminal import note, print_json, say
from polylin_common.errors import InvalidInput, PolyLinError
from polylin_common.records import SystemInfo
from polylin_common.units import format_seconds

if TYPE_CHECKING:
    from polylin import Cluster, Result, System


@dataclass
class Run:
    where: Where
    planning: Planning
    stopping: Stopping
    reporting: Reporting
    trans: str = "N"

    def __post_init__(self) -> None:
        """Refuse what would otherwise fail only after the work is done."""
        self.planning.options()
        if self.where.system and self.planning != Planning(iterations=self.planning.iterations):
            raise InvalidInput("a stored system has its plan; change it with `polylin replan`")
        self._open = self.where.prepare()
        if self.reporting.output:
            polylin.files.check_output(self.reporting.output)
        if self.reporting.plot:
            from polylin.plot import check_plot

            check_plot(self.reporting.plot)

    def solve(
        self,
        problem: Any,
        y: Any,
        write: Callable[[Path, Any], None],
        remark: str = "",
        columns: Sequence[str] = (),
    ) -> tuple["Result", dict[str, Any]]:
        """Solve, write the files and print the summary. Return the result and its JSON form.

        `columns` names those of the matrix.
        """
        reporting, failure = self.reporting, None
        facts: dict[str, Any] = {}
        quietly = warnings.catch_warnings(action="ignore", category=polylin.AccuracyWarning)
        with quietly, bar() as show:
            show("reaching the cluster")
            with self._open() as cluster, self._system(cluster, problem, show) as system:
                if reporting.error_bound is not None:
                    prediction = system.predict_iterations(y, error=reporting.error_bound)
                    facts["prediction"] = dataclasses.asdict(prediction)
                try:
                    result = system.solve(
                        y,
                        iterations=self.planning.iterations,
                        progress=showing(show, self.stopping.rtol, self.planning.iterations),
                        trans=self.trans,
                        trace=reporting.plot is not None,
                        **dataclasses.asdict(self.stopping),
                    )
                except polylin.NotConverged as error:
                    result, failure = error.result, error
        if remark:
            note(remark)
        facts = _facts(system.info, result, columns) | facts
        for text in facts["notes"]:
            note(f"note: {text}")
        if result.warning and not failure:
            note(f"warning: {result.warning}")
        names_from_file = isinstance(problem, polylin.LeastSquares | polylin.PageRank)
        solved = not failure and self.planning.iterations is None
        if self.where.system and names_from_file and solved:
            doubt = doubt_about_names(system.info, problem, y, result.x, self.stopping.rtol)
            if doubt:
                note(f"warning: {doubt}")
                facts["warning"] = "; ".join(filter(None, [result.warning, doubt]))
        if output := reporting.output:
            if failure:
                # Under its own name, it could be taken for the answer or overwrite a good one.
                output = output.with_name(f"{output.stem}.unconverged{output.suffix}")
            write(output, result.x)
            facts["output"] = str(output)
        if reporting.plot:
            from polylin.plot import plot_solve

            plot_solve(result, system.plan, reporting.plot)
        if not reporting.as_json:
            _summarise(system.info, result, facts)
        if failure:
            if reporting.as_json:
                print_json(
                    facts | {"advice": str(failure), "undetermined": result.undetermined.tolist()}
                )
            raise failure
        return result, facts

    @contextlib.contextmanager
    def _system(self, cluster: "Cluster", problem: Any, show: Show) -> Iterator["System"]:
        if self.where.system:
            system = cluster.system(self.where.system)
            require_same_problem(system.info, problem)
            yield system
            return
        # Named here, so that it can be dropped even if Preprocess is interrupted.
        name = f"temporary-{secrets.token_hex(4)}"
        options = self.planning.options()
        options["solves"] = options["solves"] or 1
        try:
            system = cluster.preprocess(
                problem,
                name=name,
                leased=True,
                progress=sys.stderr.isatty() and show,
                timeout=self.stopping.timeout,
                **options,
            )
        except BaseException:
            with contextlib.suppress(PolyLinError):
                cluster.drop(name, timeout=1)
            raise
        with system:
            yield system


def _facts(info: SystemInfo, result: "Result", columns: Sequence[str]) -> dict[str, Any]:
    def by_name(match: re.Match[str]) -> str:
        return f"column {columns[int(match[1])]!r}" if int(match[1]) < len(columns) else match[0]

    names = ["converged", "outcome", "residual", "iterations", "rounds", "seconds", "driver"]
    names += ["error_estimate", "warning", "rank", "verified"]
    return {name: getattr(result, name) for name in names} | {
        "notes": [re.sub(r"column (\d+) \(counting from 0\)", by_name, n) for n in result.notes],
        "rows": info.rows,
        "columns": info.columns,
        "method": result.method or info.problem.method,
        "plan": dataclasses.asdict(info.plan),
    }


def _summarise(info: SystemInfo, result: "Result", facts: dict[str, Any]) -> None:
    problem = info.problem
    method = problem.kind if problem.method == "auto" else facts["method"]
    say(f"system    {info.rows} x {info.columns}, {method}")
    own = facts["method"] == problem.method
    say(f"plan      {info.plan if own else 'a second one, made for plain steps'}")
    if prediction := facts.get("prediction"):
        say(
            f"bound     {prediction['iterations']} plain steps surely reach that error, as the "
            f"{prediction['norm']}-norm of A is {prediction['contraction']:.6g}"
        )
    say(
        f"result    {result.outcome.replace('_', ' ')}: "
        f"{result.iterations} step{'s' * (result.iterations != 1)} in "
        f"{result.rounds} round{'s' * (result.rounds != 1)} ({result.driver}), "
        f"{format_seconds(result.seconds)}"
    )
    residual = "not computed" if result.residual is None else f"{result.residual:.3g}"
    say(f"residual  {residual}" + ", estimated by the sketch" * (result.verified == "sketch"))
    if (estimate := result.error_estimate) is not None:
        known = f"a relative error of about {estimate:.1g}"
        say(f"accuracy  {known if estimate < 1 else 'unknown'}")
    if result.rank is not None:
        say(f"rank      {result.rank} of {info.columns}")
    if "output" in facts:
        say(f"wrote     {facts['output']}")
