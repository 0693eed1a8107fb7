"""One `Protection` a file."""

from sketchvault.policy import Mode
from sketchvault.vault.releasing.plans import Protection
from sketchvault.vault.releasing.protections.guarded import Guarded
from sketchvault.vault.releasing.protections.open import Open
from sketchvault.vault.releasing.protections.private import Private

PROTECTIONS: dict[Mode, Protection] = {each.mode: each for each in (Open(), Guarded(), Private())}
