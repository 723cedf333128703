"""Words that people bring from other packages: what to write here, or where such a model is fitted."""

from __future__ import annotations

COMPETING_RISKS = (
    "Competing risks are not fitted here. The R packages survival, cmprsk and riskRegression have "
    "cumulative incidence and the model of Fine and Gray."
)
_WEIGHTS = (
    "Case weights are not fitted here, as what they stand for decides the errors. coxph in R's survival "
    "package, and lifelines in Python, take them."
)
_CENSORING = (
    "Surv() takes events at known times, with right censoring and late entry. For left or interval "
    "censoring, see survreg in R's survival package, icenReg, or lifelines in Python."
)
_RANDOM_EFFECTS = (
    "A random effect in a multiplicative model is not fitted here; R's coxme and frailtypack have it. "
    "Here, `+ cluster(column)` after the `|` gives robust errors, and aalen(id) + frailty() an additive "
    "model with frailty."
)
_CURVES = (
    "Kaplan-Meier curves are not drawn here. See survfit in R's survival package, or lifelines in Python."
)
_ACCELERATED = (
    "Accelerated failure times are not fitted here; see survreg in R's survival package, or lifelines in "
    "Python. With Surv(time, status), the term log(time) gives Weibull's model as one of rates."
)
_LIKELIHOOD_RATIO = "The likelihood-ratio test is the statement `compare`, or sf.lrtest in Python."
_ADVICE = {
    **dict.fromkeys(("weight", "weights", "weights_col", "sample_weight"), _WEIGHTS),
    **dict.fromkeys(("finegray", "crr", "Hist", "Event", "cause", "competing", "failcode"), COMPETING_RISKS),
    **dict.fromkeys(("interval", "interval2", "left"), _CENSORING),
    **dict.fromkeys(("coxme", "frailty.gamma", "frailty.gaussian"), _RANDOM_EFFECTS),
    **dict.fromkeys(("km", "survfit"), _CURVES),
    **dict.fromkeys(("aft", "survreg", "weibull"), _ACCELERATED),
    "mstate": COMPETING_RISKS,
    "tt": "The time column of Surv() follows the clock in any term, so write x:log(time) or the like.",
    "pspline": "Penalised splines of covariates are in R's survival and mgcv. Here, use ns(x, df=4).",
    **dict.fromkeys(("subset", "filter"), "To keep some rows, write `+ where(sex == 1)` after the `|`."),
    **dict.fromkeys(("lrtest", "lrtsccs", "anova"), _LIKELIHOOD_RATIO),
    "dob": "Dates of birth go after the `|`, as `+ born(dob)`.",
    "ridge": "Write penalize(x, l2=1).",
}


def elsewhere(word: str) -> str:
    """Sentences to add to a message, each after a space; none if the word is not one of these."""
    return f" {_ADVICE[word]}" if word in _ADVICE else ""
