"""The published models, by name."""

from drugjax.catalogue.burkina import Burkina
from drugjax.catalogue.deterrence import Deterrence
from drugjax.catalogue.media import Media
from drugjax.catalogue.risk import RiskGroups
from drugjax.catalogue.sahtr import SAHTR
from drugjax.model.model import Model

CATALOGUE: dict[str, type[Model]] = {
    kind.name: kind for kind in (Media, Deterrence, SAHTR, Burkina, RiskGroups)
}
