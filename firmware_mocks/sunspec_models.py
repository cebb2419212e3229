"""The register layouts of the SunSpec models that the mock serves, and one unit's registers."""

from collections.abc import Sequence

BASE_ADDRESS = 40000

# A point is `Name:type`; `type*n` stands for n points that the mock leaves unimplemented.
# u, s: unsigned and signed 16 bits; U, S: 32 bits; z: a register of text or of a counter. `!` is writable.
_LAYOUTS = {
    1: "Mn:z z*15 Md:z z*15 z*16 SN:z z*15 DA:u s*1",
    103: "A:u AphA:u AphB:u AphC:u A_SF:s u*3 PhVphA:u PhVphB:u PhVphC:u V_SF:s W:s W_SF:s Hz:u Hz_SF:s "
    "s*6 z*2 s*1 u*1 s*1 u*1 s*8 St:u u*13",
    121: "WMax:u u*1 s*1 u*3 s*4 u*1 s*4 u*5 WMax_SF:s s*9",
    123: "u*3 WMaxLimPct:u! WMaxLimPct_WinTms:u! WMaxLimPct_RvrtTms:u! u*1 WMaxLim_Ena:u! s*1 u*4 s*3 u*5 "
    "WMaxLimPct_SF:s s*2",
    124: "WChaMax:u u*2 StorCtl_Mod:u! u*2 ChaState:u u*3 OutWRte:s! InWRte:s! InOutWRte_WinTms:u! "
    "InOutWRte_RvrtTms:u! u*1 ChaGriSet:u! WChaMax_SF:s s*3 ChaState_SF:s s*2 InOutWRte_SF:s",
    203: "A:s AphA:s AphB:s AphC:s A_SF:s PhV:s PhVphA:s PhVphB:s PhVphC:s s*4 V_SF:s Hz:s Hz_SF:s "
    "W:s s*3 W_SF:s s*15 z*16 s*1 z*16 s*1 z*32 s*1 u*2",
    701: "ACType:u St:u u*6 W:s s*3 A:s u*1 LNV:u Hz:U u*16 s*6" + " s*5 u*18" * 3 + " u*3 "
    "A_SF:s V_SF:s Hz_SF:s W_SF:s s*6 z*32",
    702: "WMaxRtg:u u*23 WMax:u u*7 WChaRteMax:u WDisChaRteMax:u u*9 W_SF:s s*6",
    704: "u*12 WMaxLimPctEna:u! WMaxLimPct:u! WMaxLimPctRvrt:u! WMaxLimPctEnaRvrt:u! WMaxLimPctRvrtTms:U! "
    "WMaxLimPctRvrtRem:U WSetEna:u! WSetMod:u! WSet:S! WSetRvrt:S! WSetPct:s! WSetPctRvrt:s! WSetEnaRvrt:u! "
    "WSetRvrtTms:U! WSetRvrtRem:U u*3 S*2 s*2 u*9 s*1 WMaxLimPct_SF:s WSet_SF:s WSetPct_SF:s s*2 u*8",
    713: "WHRtg:u u*1 SoC:u u*2 WH_SF:s Pct_SF:s",
    802: "u*1 WHRtg:u WChaRteMax:u WDisChaRteMax:u u*5 SoC:u u*32 s*1 u*2 W:s u*1 s*1 u*2 "
    "s*1 WHRtg_SF:s WChaDisChaMax_SF:s s*1 SoC_SF:s s*6 W_SF:s",
}
_UNIMPLEMENTED = {"u": [0xFFFF], "s": [0x8000], "U": [0xFFFF, 0xFFFF], "S": [0x8000, 0], "z": [0]}


class Registers:
    """A whole map, from the marker to the end model. Points are raw, and named like "704.WSet"."""

    def __init__(self, models: Sequence[int]) -> None:
        self.models = models
        self.words = [0x5375, 0x6E53]
        self.writable: dict[int, str] = {}  # the point of each position that a client may write
        self._places: dict[str, tuple[int, str]] = {}
        for model in models:
            start = len(self.words)
            self.words += [model, 0]
            for token in _LAYOUTS[model].split():
                self._append(model, token)
            self.words[start + 1] = len(self.words) - start - 2
        self.words += [0xFFFF, 0]

    def __getitem__(self, point: str) -> int:
        at, kind = self._places[point]
        raw = b"".join(word.to_bytes(2) for word in self.words[at : at + len(_UNIMPLEMENTED[kind])])
        return int.from_bytes(raw, signed=kind in "sS")

    def __setitem__(self, point: str, value: int | str | None) -> None:
        """None is "not implemented"."""
        at, kind = self._places[point]
        if value is None:
            words = _UNIMPLEMENTED[kind]
        else:
            if isinstance(value, str):
                raw = value.encode()[:32].ljust(32, b"\0")
            else:
                raw = value.to_bytes(2 * len(_UNIMPLEMENTED[kind]), signed=kind in "sS")
            words = [int.from_bytes(raw[n : n + 2]) for n in range(0, len(raw), 2)]
        self.words[at : at + len(words)] = words

    def scaled(self, point: str, scale_factor: str) -> float:
        return self[point] * 10.0 ** self[f"{point.partition('.')[0]}.{scale_factor}"]

    def put(self, model: int, **raw: int | str | None) -> None:
        """Does nothing on a unit without that model, as does `put_scaled`."""
        if model in self.models:
            for name, value in raw.items():
                self[f"{model}.{name}"] = value

    def put_scaled(self, model: int, scale_factor: str, **values: float | None) -> None:
        """With the finest scale factor that fits, so that it changes as the values do."""
        largest = max(abs(value or 0) for value in values.values())
        exponent = next((n for n in range(-2, 10) if largest / 10**n < 32767), None)
        self.put(model, **{scale_factor: exponent})
        for name, value in values.items():
            self.put(
                model, **{name: None if value is None or exponent is None else round(value / 10**exponent)}
            )

    def _append(self, model: int, token: str) -> None:
        if "*" in token:
            kind, count = token.split("*")
            self.words += _UNIMPLEMENTED[kind] * int(count)
            return
        name, kind = token.rstrip("!").split(":")
        at, point = len(self.words), f"{model}.{name}"
        self._places[point] = (at, kind)
        self.words += _UNIMPLEMENTED[kind]
        if token.endswith("!"):
            self.writable |= dict.fromkeys(range(at, len(self.words)), point)
