import ast
import re
from collections import Counter
from pathlib import Path

import jcoldice


def test_each_type_alias_is_defined_once():
    trees = [ast.parse(path.read_text()) for path in Path(jcoldice.__file__).parent.rglob("*.py")]
    targets = [ast.unparse(node.targets[0]) for tree in trees for node in tree.body if isinstance(node, ast.Assign)]
    aliases = Counter(name for name in targets if re.fullmatch(r"([A-Z][a-z]+)+", name))
    assert aliases["Lanes"] == 1 and [name for name, count in aliases.items() if count > 1] == []
