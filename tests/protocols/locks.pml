// SPDX-License-Identifier: GPL-2.0
// What the models share.

inline lock(held) { atomic { !held -> held = true } }
inline unlock(held) { held = false }
