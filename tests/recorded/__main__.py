import json

import jax

from tests.recorded import FILE, FORMULAS, TRACED, numbers, recorded

jax.config.update("jax_enable_x64", True)
known = recorded()
for name in [*FORMULAS, *TRACED]:
    if name not in known:
        known[name] = numbers(name)
        lines = (f"{json.dumps(key)}: {json.dumps(found)}" for key, found in known.items())
        FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
