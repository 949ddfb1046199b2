from typing import Literal

SourceKind = Literal["dot", "pair", "heralded"]
