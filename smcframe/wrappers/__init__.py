"""Models made from models. They are ordinary models themselves, and so they nest."""

from smcframe.wrappers.self_organizing import SelfOrganizing
from smcframe.wrappers.switch import Switch
from smcframe.wrappers.switching import Switching
from smcframe.wrappers.unknown import Unknown

__all__ = ["SelfOrganizing", "Switch", "Switching", "Unknown"]
