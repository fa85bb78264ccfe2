"""The stage in front of a method that corrects its input. :doc:`/auto` explains it in this order.

``constants`` has every number. ``states`` measures how well predictions follow the signal, and
``verdict`` judges a recording by that. ``evidence`` follows the signal, ``expected`` knows what the
network expects of it, ``repairs`` has the rules for plain faults, ``decision`` weighs the
candidates, and ``layers`` moves BatchNorm statistics. ``corrector`` applies the result, which
``online`` and ``offline`` reach for a recording, and ``words`` describes it.
"""
