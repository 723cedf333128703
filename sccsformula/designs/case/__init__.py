"""`case(id)`: the self-controlled case series, with strata and with dependence between events."""
