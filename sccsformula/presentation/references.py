"""The papers that a methods paragraph cites, by the text of their citation."""

REFERENCES = {
    "Aalen 1989": "Aalen OO (1989). A linear regression model for the analysis of life times. "
    "Statistics in Medicine.",
    "Andersen and Gill 1982": "Andersen PK, Gill RD (1982). Cox's regression model for counting processes: "
    "a large sample study. Annals of Statistics.",
    "Armstrong et al. 2014": "Armstrong BG, Gasparrini A, Tobias A (2014). Conditional Poisson models: a "
    "flexible alternative to conditional logistic case cross-over analysis. BMC Medical Research "
    "Methodology.",
    "Breslow and Day 1980": "Breslow NE, Day NE (1980). Statistical Methods in Cancer Research, volume I: "
    "The Analysis of Case-Control Studies. IARC.",
    "Breslow and Day 1987": "Breslow NE, Day NE (1987). Statistical Methods in Cancer Research, volume II: "
    "The Design and Analysis of Cohort Studies. IARC.",
    "Elgmati et al. 2008": "Elgmati E, Fiaccone R, Henderson R, Mohammadi M (2008). Frailty modelling for "
    "clustered recurrent incidence of diarrhoea. Statistics in Medicine.",
    "Farrington 1995": "Farrington CP (1995). Relative incidence estimation from case series for vaccine "
    "safety evaluation. Biometrics.",
    "Farrington and Hocine 2009": "Farrington CP, Hocine MN (2009). Within-individual dependence in "
    "self-controlled case series models for recurrent events.",
    "Farrington and Whitaker 2006": "Farrington CP, Whitaker HJ (2006). Semiparametric analysis of case "
    "series data. Applied Statistics.",
    "Farrington et al. 2009": "Farrington CP, Whitaker HJ, Hocine MN (2009). Case series analysis for "
    "censored, perturbed, or curtailed post-event exposures. Biostatistics.",
    "Farrington et al. 2011": "Farrington CP, Anaya-Izquierdo K, Whitaker HJ, Hocine MN, Douglas I, Smeeth L "
    "(2011). Self-controlled case series analysis with event-dependent observation periods. Journal of the "
    "American Statistical Association.",
    "Gasparrini et al. 2010": "Gasparrini A, Armstrong B, Kenward MG (2010). Distributed lag non-linear "
    "models. Statistics in Medicine.",
    "Goldstein and Langholz 1992": "Goldstein L, Langholz B (1992). Asymptotic theory for nested "
    "case-control sampling in the Cox regression model. Annals of Statistics.",
    "Maclure 1991": "Maclure M (1991). The case-crossover design: a method for studying transient effects "
    "on the risk of acute events. American Journal of Epidemiology.",
    "Saarela 2015": "Saarela O (2015). A case-base sampling method for estimating recurrent event "
    "intensities. Lifetime Data Analysis.",
    "Suissa 1995": "Suissa S (1995). The case-time-control design. Epidemiology.",
    "Whitaker et al. 2018": "Whitaker HJ, Ghebremichael-Weldeselassie Y, Douglas IJ, Smeeth L, Farrington CP "
    "(2018). Investigating the assumptions of the self-controlled case series method. Statistics in "
    "Medicine.",
}
