"""The default sampler inside bilby: ``bilby.run_sampler(..., sampler="gibbskit")``."""

import copy
import math
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.sampler.base_sampler import Sampler
from bilby.core.utils import command_line_args

import gibbskit as gk
from gibbskit._types import Array
from gibbskit.interop.bilby_priors import CubePriors
from gibbskit.runtime.interrupts import exiting_on

_PASSED_ON = "method chains draws ess max_evals max_time seed batch timeout reject progress"
_SIGNALS = "SIGTERM", "SIGINT", "SIGALRM"  # after which bilby's samplers save and exit
_CHECKED_DRAWS = 1000  # of a checkpoint, against the constraints


class _InCube(gk.Target):
    """The log likelihood in the cube. A checkpoint knows it by its priors too."""

    priors: dict[str, str]

    def _describe(self) -> dict[str, str]:
        return self.priors


class Gibbskit(Sampler):
    """Samples the unit cube that bilby's priors map from, so that every kind of prior serves.

    It takes `pool`, `resume`, and these keywords of `gibbskit.sample`: method, chains, draws, ess,
    max_evals, max_time, seed, batch, timeout, reject and progress. The verdict and its warnings are
    in ``result.meta_data["gibbskit"]``.
    """

    sampler_name = "gibbskit"
    sampling_seed_key = "seed"
    default_kwargs: ClassVar[dict[str, Any]] = {
        **dict.fromkeys([*_PASSED_ON.split(), "pool"]),
        "resume": True,
    }

    @classmethod
    def get_expected_outputs(cls, outdir: str, label: str) -> tuple[list[str], list[str]]:
        """Return the files and folders that a job must carry along."""
        return [str(Path(outdir, f"{label}_gibbskit.ckpt"))], []

    def run_sampler(self) -> Any:
        """Sample, and fill in bilby's result."""
        checkpoint = Path(self.get_expected_outputs(self.outdir, self.label)[0][0])
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        if not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        self._cube = cube = self._priors()
        cube.check()
        _check_old_draws(checkpoint, cube)
        given = {
            key: self.kwargs[key] for key in _PASSED_ON.split() if self.kwargs[key] is not None
        }
        workers, keys = self.kwargs["pool"] or self.npool or 1, self.search_parameter_keys
        # bilby saves the keywords as JSON, and they travel to workers with this object.
        self.kwargs.update(pool=None, reject=None, method=str(self.kwargs["method"] or "auto"))
        is_angle = [self.priors[key].boundary == "periodic" for key in keys]
        target = _InCube(self._travelling()._log_likelihood_in_cube)
        target.priors = cube.describe()
        with exiting_on(_SIGNALS, self.exit_code):
            run = gk.sample(
                target,
                bounds=[gk.Periodic(0, 1) if angle else (0, 1) for angle in is_angle],
                names=keys,
                workers=workers,
                checkpoint=checkpoint,
                **given,
            )
        result, units = self.result, run.draws.reshape(-1, len(keys))
        result.samples = np.reshape([cube.point(unit) for unit in units], units.shape)
        result.log_likelihood_evaluations = run.log_prob.ravel()
        result.num_likelihood_evaluations = run.nfev
        result.log_evidence = result.log_evidence_err = math.nan
        if run.log_evidence is not None:
            allowed = self.priors.normalize_constraint_factor((*keys, *self.fixed_parameter_keys))
            result.log_evidence = run.log_evidence + math.log(allowed)
            result.log_evidence_err = run.log_evidence_se
        verdict = {"converged": run.converged, "exact": run.exact, "warnings": run.warnings}
        result.meta_data = (result.meta_data or {}) | {
            "gibbskit": verdict | {"priors": target.priors}
        }
        return result

    def _priors(self) -> CubePriors:
        return CubePriors(self.priors, self.search_parameter_keys, dict(self.parameters))

    def _check_cached_result(self, *args: Any, **keywords: Any) -> None:
        """Let a saved result stand in for a run only if it converged, under these priors."""
        super()._check_cached_result(*args, **keywords)
        cached = self.cached_result  # type: ignore[has-type]
        if cached is None or command_line_args.use_cached:
            return
        verdict, priors = (cached.meta_data or {}).get("gibbskit", {}), self._priors().describe()
        if not verdict.get("converged", True) or verdict.get("priors", priors) != priors:
            self.cached_result = None

    def _run_test(self) -> Any:
        self.kwargs.update(max_evals=400, draws=20)
        return self.run_sampler()

    def _travelling(self) -> "Gibbskit":
        light = copy.copy(self)
        light.result = light.cached_result = light.meta_data = light.likelihood_count = None
        light.likelihood_benchmark = False
        return light

    def _log_likelihood_in_cube(self, unit: Array) -> float:
        point = self._cube.point(unit)
        return float(self.log_likelihood(point)) if self._cube.allows(point) else -math.inf


def _check_old_draws(checkpoint: Path, cube: CubePriors) -> None:
    """Notice a tightened constraint even if the checkpoint is too old to name its priors."""
    if not (cube.limits and checkpoint.exists()) or (old := gk.load(checkpoint)).names != cube.keys:
        return
    units = old.draws.reshape(-1, len(cube.keys))
    if not all(cube.allows(cube.point(u)) for u in units[:: 1 + len(units) // _CHECKED_DRAWS]):
        raise ValueError(
            f"{checkpoint} was made with other priors: its draws break the constraints. Restore "
            "them, or start afresh with resume=False."
        )
