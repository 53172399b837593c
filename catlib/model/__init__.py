"""The problem, and what the engines know about it.

``model`` states the equations, with the measure of catastrophes from ``jumps``, ``measures`` and
``families``, and ``ou`` has what follows from the price alone. ``equations`` calls a model's
methods safely, and ``checks`` refuses those that cannot be solved. ``survey`` measures where the
state goes and where the methods break; an engine is handed that, and asks the model nothing else.

The survey's parts are ``scales`` for the sizes, ``scanning`` and ``breaks`` for the places, and
``calendar`` for the dates. ``calls`` and ``growth`` serve ``equations``, and ``subclassing`` makes
a plain subclass of the model work.
"""

from .model import Means, Model

__all__ = ["Means", "Model"]
