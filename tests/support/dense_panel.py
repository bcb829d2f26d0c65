"""A dynamic panel worked out an entity at a time, with dense matrices and dicts of periods."""

from collections import defaultdict

import numpy as np


class DensePanel:
    """n ~ lag(n, 1) + w by firm and year. The arguments are `panel_model`'s, but that `standard`
    holds one column's name for each kind of equation, and `collapse` is always a list.
    """

    def __init__(self, data, transform, h, lags, level_lags, standard, collapse, time_effects):
        self.system, self.fod, self.h = "system" in transform, "fod" in transform, h
        if level_lags is None:
            level_lags = {v: (a - 1, a - 1) if a >= 0 else (0, 0) for v, (a, _) in lags.items()}
        self.lags, self.level_lags, self.collapse = lags, level_lags, collapse
        self.standard, self.time_effects = standard, time_effects
        firms = [self.equations(rows) for _, rows in data.groupby("firm")]
        firms = [firm for firm in firms if firm["rows"]]
        self.reached = sorted({t for f in firms for _, _, m in f["rows"] for t in m})
        self.level = sorted({t for f in firms for kind, t, _ in f["rows"] if kind == "level"})
        cells = [[self.instruments(f["at"], *row) for row in f["rows"]] for f in firms]
        names = sorted({name for f in cells for row in f for name in row if row[name]}, key=str)
        self.firms = [self.matrices(f, z, names) for f, z in zip(firms, cells, strict=True)]
        self.q = len(names)

    def equations(self, rows):
        """Each stacked equation: its kind, the date of its instruments, and its row of M."""
        at = defaultdict(lambda: np.nan, rows.set_index("year").stack().to_dict())
        needed = [(0, "n"), (1, "n"), (0, "w"), *((0, v) for v in self.standard.values())]
        whole = [
            t for t in sorted(rows.year) if np.isfinite([at[t - j, v] for j, v in needed]).all()
        ]
        kept = [t for t in whole if at[t, "used"]]
        changes = {t: {t: 1, t - 1: -1} for t in kept if t - 1 in whole}
        found = [("transformed", t, m) for t, m in changes.items()]
        if self.fod:
            found = []
            for i, t in enumerate(kept[:-1]):
                scale = np.sqrt(1 - 1 / len(kept[i:]))
                later = dict.fromkeys(kept[i + 1 :], -scale / len(kept[i + 1 :]))
                found.append(("transformed", t + 1, {t: scale} | later))
        found += [("level", t, {t: 1}) for t in kept if self.system]
        return {"at": at, "whole": whole, "changes": changes, "rows": found}

    def instruments(self, at, kind, t, m):
        found = {}
        for v, (a, b) in (self.level_lags if kind == "level" else self.lags).items():
            for j in range(a, b + 1):
                value = at[t - j, v] - (at[t - j - 1, v] if kind == "level" else 0)
                found[kind, v, j, v in self.collapse or t] = np.nan_to_num(value)
        for where, v in self.standard.items():
            if where in (kind, "both"):
                found[where, v] = sum(share * at[s, v] for s, share in m.items())
        dummies = self.level[1:] if kind == "level" else set(self.reached) - set(self.level)
        if self.time_effects:
            found |= {(kind, s): m.get(s, 0) for s in dummies if self.system or s > self.reached[0]}
        return found | {"constant": kind == "level"}

    def matrices(self, firm, cells, names):
        at, whole, effects = firm["at"], firm["whole"], self.reached[1:] * self.time_effects
        levels = np.array(
            [
                [at[t, "n"], *[1] * self.system, at[t - 1, "n"], at[t, "w"], *np.equal(t, effects)]
                for t in whole
            ]
        )

        def operator(rows):
            return np.array([[m.get(t, 0) for t in whole] for m in rows]).reshape(-1, len(whole))

        m = operator([m for *_, m in firm["rows"]])
        above = np.array([kind == "transformed" for kind, *_ in firm["rows"]])
        noise = [np.eye(len(m)), m @ m.T * np.equal.outer(above, above), m @ m.T][self.h - 1]
        known = {*self.reached, *whole * (not self.time_effects)}
        changes = {t: row for t, row in firm["changes"].items() if t - 1 in known}
        z = np.array([[row.get(name, 0) for name in names] for row in cells], dtype=float)
        parts = {"levels": levels, "m": m, "above": above, "noise": noise, "z": z}
        return parts | {"dates": list(changes), "d": operator(changes.values())}

    def figures(self, kind):
        """θ, its errors, the test of the moments and AR(1), for "onestep", "twostep" or "white"."""
        firms = self.firms
        cross = np.array([f["z"].T @ f["m"] @ f["levels"] for f in firms])
        zy, zx = cross.sum(0)[:, 0], cross.sum(0)[:, 1:]
        gram = sum(f["z"].T @ f["noise"] @ f["z"] for f in firms)

        def step(inverse):
            bread = np.linalg.inv(zx.T @ np.linalg.solve(inverse, zx))
            pull = bread @ np.linalg.solve(inverse, zx).T
            return np.r_[1, -pull @ zy], pull, bread

        e, pull, _ = step(gram)
        s, squares = (cross @ e).T @ (cross @ e), []
        for f in firms:
            used = ~f["above"] if self.system and self.h == 1 else f["above"]
            squares += list(((f["m"] @ f["levels"] @ e) ** 2 / f["noise"].diagonal())[used])
        s = np.mean(squares) * gram if kind == "white" else s
        second = step(s)
        mean = cross.sum(0) @ second[0]
        e, pull, v = second if kind == "twostep" else (e, pull, pull @ s @ pull.T)
        total = own = a = joint = 0
        for f, g in zip(firms, cross @ e, strict=True):
            changes = f["d"] @ f["levels"]
            by_date = dict(zip(f["dates"], changes @ e, strict=True))
            w = np.array([by_date.get(t - 1, 0) for t in f["dates"]])
            c, loads = w @ changes @ e, f["d"].T @ w
            total, a = total + c, a + w @ changes[:, 1:]
            if kind != "white":
                own, joint = own + c**2, joint + g * c
                continue
            plain = self.h == 1 and not self.fod
            loads, pulled = (w, w) if plain else (loads, f["m"][f["above"]] @ loads)
            own += np.mean(squares) * loads @ loads
            joint = joint + np.mean(squares) * f["z"][f["above"]].T @ pulled
        serial = total / np.sqrt(own - 2 * a @ pull @ joint + a @ v @ a)
        return np.r_[-e[1:], np.sqrt(v.diagonal()), mean @ np.linalg.solve(s, mean), serial]
