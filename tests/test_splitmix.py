import jax
import numpy as np
from scipy import stats

from drugjax.solve.splitmix import bits, key_from, seeded_key


def test_the_bits_are_those_of_the_algorithm_in_whole_numbers():
    state, expected = 1234567, []
    for _ in range(3):
        x = state = (state + 0x9E3779B97F4A7C15) % 2**64
        x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        x = (x ^ x >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(x ^ x >> 31)
    assert bits(1234567, np.arange(1, 4)).tolist() == expected


def test_keys_that_are_split_folded_and_handed_on_give_independent_draws():
    def step(words, _):
        key = key_from(words)
        onward, own = jax.random.split(key)
        keys = (key, own, jax.random.fold_in(key, 0), jax.random.split(own)[0])
        return jax.random.key_data(onward), [jax.random.uniform(one, (2,)) for one in keys]

    @jax.jit
    def draws(seed):
        return jax.lax.scan(step, jax.random.key_data(seeded_key(seed)), length=50_000)[1]

    columns = np.hstack([*draws(0), *draws(1)])
    assert min(stats.kstest(column, "uniform").pvalue for column in columns.T) > 1e-4
    lagged = np.hstack([columns[1:], columns[:-1]])
    assert np.abs(np.corrcoef(lagged.T) - np.eye(32)).max() < 4.5 / np.sqrt(len(lagged))
