"""A whole statement in one file, as a contributor would write it."""

import math
from dataclasses import dataclass

from sccsformula.language import ir
from sccsformula.language.statements import Derived
from sccsformula.study.arguments import Signature
from sccsformula.study.step import Step, StudyStatement


def largest(fit, count, log: bool = False):
    coef = fit.coef.nlargest(count)
    return coef if log else coef.map(math.exp)


@dataclass(frozen=True)
class Rank(StudyStatement):
    syntax = "rank {name:name} [top {count:number}] of: {model:model} {options:options}"
    example = "rank r top 2 of: m + age(6)"

    name: ir.Name
    count: ir.Number | None
    model: ir.Formula | Derived

    def prepare(self, scope):
        from sccsformula.fitting import fit_request

        scope.claim(self.name)
        model = scope.on_data(scope.formula(self.model), {}, self.name)
        options = Signature.of("rank", largest, skip=2).values(self.options, self)
        count = self.count.value if self.count else 1
        return Step(
            self,
            self.name.name,
            "Largest effects",
            lambda work: largest(fit_request(model.request), count, **options),
        )
