"""The default method, and the stage that corrects the input of others. See :doc:`/auto`.

It has three parts, which ``online`` and ``offline`` run in this order:

1. ``repairs`` has the rules for plain faults, and ``expected`` what the source's signal was like.
2. ``vote`` weighs a few filters on top. ``filters`` makes one correction of both.
3. ``statistics`` moves those of the BatchNorm layers, behind that correction, as far as the order
   of the classes allows. ``order`` guesses that where the caller has not said.

``evidence`` follows the signal, ``states`` measures how well predictions follow it, and ``verdict``
judges a recording by that. ``corrector`` holds what is in force, and ``words`` describes it.
``constants`` has the numbers.
"""
