"""The surrogate that a search leaves behind. Its runs are where the search needed them, so they measure no error."""

from ..emulators.predictor import Predictor
from ..fitting.designing import filling_design
from ..fitting.options import Options
from ..fitting.result import Fit, Record, with_failures
from ..fitting.shared_values import marks_warning
from ..fitting.validation.assessment import unmeasured
from ..learning import Ending, Study
from ..runs import Runs


def local_surrogate(study: Study, predictor: Predictor, runs: Runs, ending: Ending, accurate_where: str) -> Fit:
    options = Options(seed=study.seed, gradients=study.gradients, failed=study.failure_marks)
    warning = f"{accurate_where} Elsewhere, heed its std, or make another with umfast fit."
    on_marks = [marks_warning(ending.plain_marks)] if ending.plain_marks else []
    record = Record(warnings=[warning, *on_marks], other_runs=ending.other_runs)
    design = filling_design(study.inputs, options, 1)
    fit = Fit(predictor, unmeasured(runs.data.shape[2]), design, runs, options, study.origin, record)
    return with_failures(fit, ending.failures)
