"""One `Protection` a file."""

from sketchvault.policy import Mode
from sketchvault.releases.plans import Protection
from sketchvault.releases.protections.guarded import Guarded
from sketchvault.releases.protections.open import Open
from sketchvault.releases.protections.private import Private

PROTECTIONS: dict[Mode, Protection] = {each.mode: each for each in (Open(), Guarded(), Private())}
