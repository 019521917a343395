"""Why an estimator is no sum of trees, and what to do instead."""

from typing import Any

from bartsobol_engine.errors import InputError
from bartsobol_engine.messages import Message, python_only
from bartsobol_storage.readers.learners.transformers import kinds_of

_EMULATE = Message(python_only("Predict a table of runs with it, and give that to bartsobol.fit."))
_FIT_A_REGRESSOR = "Fit a regressor to 0 and 1, or a gradient boosting classifier."

# The first kind that a model is of decides.
_REASONS = {
    "AdaBoostRegressor": "predicts a weighted median of its trees, which is no sum of them. "
    + _EMULATE,
    "AdaBoostClassifier": "is read only if it boosts decision trees. " + _EMULATE,
    "_BaseStacking": "passes its members' predictions through another model. " + _EMULATE,
    "_MultiOutputEstimator": "holds a model for each output. Pass one of its .estimators_.",
    "_BaseChain": "feeds each output's model the predictions of the others. " + _EMULATE,
    "OneVsRestClassifier": "holds a model for each class. Pass one of its .estimators_.",
    "CalibratedClassifierCV": "bends its model's margin into a probability, which is no sum of "
    "trees. Pass the model itself, fitted without calibration.",
    "BaseThresholdClassifier": "only sets a threshold on another model. Pass its .estimator_.",
    "RANSACRegressor": "only chooses the rows for another model. Pass its .estimator_.",
    "IsolationForest": "scores outliers, and predicts no response. " + _EMULATE,
    **dict.fromkeys(
        ["DecisionTreeClassifier", "ForestClassifier", "BaggingClassifier", "VotingClassifier"],
        f"votes or averages probabilities, and so has no margin. {_FIT_A_REGRESSOR}",
    ),
    "TransformerMixin": "only transforms columns. Pass the pipeline that ends in your model.",
}


def unsupported(model: Any) -> InputError:
    """Return the refusal of an estimator that no reader takes."""
    kinds = kinds_of(model)
    otherwise = "is not a tree, a forest or a gradient boosting model. " + _EMULATE
    why = next((text for kind, text in _REASONS.items() if kind in kinds), otherwise)
    return InputError(f"{type(model).__name__} " + why)
