"""Models made from models. They are ordinary models themselves, and so they nest."""

from smcframe.model.wrappers.self_organizing import SelfOrganizing
from smcframe.model.wrappers.switch import Switch
from smcframe.model.wrappers.switching import Switching
from smcframe.model.wrappers.unknown import Unknown

__all__ = ["SelfOrganizing", "Switch", "Switching", "Unknown"]
