"""The works that a methods paragraph may cite."""

REFERENCES = {
    "Aalen and Johansen 1978": "Aalen OO, Johansen S. An empirical transition matrix for non-homogeneous Markov chains "
    "based on censored observations. Scandinavian Journal of Statistics 1978;5:141–150.",
    "Abadie and Imbens 2006": "Abadie A, Imbens GW. Large sample properties of matching estimators for average "
    "treatment effects. Econometrica 2006;74:235–267.",
    "Andersen and Perme 2010": "Andersen PK, Perme MP. Pseudo-observations in survival analysis. Statistical Methods "
    "in Medical Research 2010;19:71–99.",
    "Armstrong and Kolesár 2021": "Armstrong TB, Kolesár M. Finite-sample optimal estimation and inference on average "
    "treatment effects under unconfoundedness. Econometrica 2021;89:1141–1177.",
    "Barnard and Rubin 1999": "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation. "
    "Biometrika 1999;86:948–955.",
    "Chernozhukov et al. 2022": "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V. Long story short: omitted "
    "variable bias in causal machine learning. NBER Working Paper 30302, 2022.",
    "Dorn and Guo 2023": "Dorn J, Guo K. Sharp sensitivity analysis for inverse propensity weighting via quantile "
    "balancing. Journal of the American Statistical Association 2023;118:2645–2657.",
    "Hirshberg and Wager 2021": "Hirshberg DA, Wager S. Augmented minimax linear estimation. Annals of Statistics "
    "2021;49:3206–3227.",
    "Kallus 2017": "Kallus N. A framework for optimal matching for causal inference. Proceedings of the 20th "
    "International Conference on Artificial Intelligence and Statistics, PMLR 2017;54:372–381.",
    "Li and Li 2019": "Li F, Li F. Propensity score weighting for causal inference with multiple treatments. Annals "
    "of Applied Statistics 2019;13:2389–2415.",
    "Li et al. 2018": "Li F, Morgan KL, Zaslavsky AM. Balancing covariates via propensity score weighting. Journal of "
    "the American Statistical Association 2018;113:390–400.",
    "Lin and Wei 1989": "Lin DY, Wei LJ. The robust inference for the Cox proportional hazards model. Journal of the "
    "American Statistical Association 1989;84:1074–1078.",
    "Robins and Finkelstein 2000": "Robins JM, Finkelstein DM. Correcting for noncompliance and dependent censoring in "
    "an AIDS clinical trial with inverse probability of censoring weighted (IPCW) log-rank tests. Biometrics "
    "2000;56:779–788.",
    "Rosenbaum 2002": "Rosenbaum PR. Observational Studies, 2nd edition. Springer, 2002.",
    "Rubin 1987": "Rubin DB. Multiple Imputation for Nonresponse in Surveys. Wiley, 1987.",
    "VanderWeele and Ding 2017": "VanderWeele TJ, Ding P. Sensitivity analysis in observational research: introducing "
    "the E-value. Annals of Internal Medicine 2017;167:268–274.",
}


def cited_in(text: str) -> list[str]:
    return [reference for key, reference in REFERENCES.items() if key in text]
