import numpy as np
import pytest

from kaldi_subspace.enhance.sampling import EvenSampler


@pytest.mark.parametrize("count", [0, 1, 50, 51, 100, 101, 199, 200, 201, 400, 5000])
def test_the_sample_is_even_full_and_among_the_frames_kept(count):
    labels = np.random.default_rng(0).permutation(np.repeat([0, 1], [count, 77]))
    sampler, kept = EvenSampler(3, 50), {}
    for chunk in np.array_split(np.arange(len(labels)), 9):
        positions, ordinals = sampler.offer(labels[chunk])
        kept |= {ordinal: frame for frame, ordinal in zip(chunk[positions], ordinals, strict=True) if not labels[frame]}
    sample = sampler.sample(0)
    assert [kept[ordinal] for ordinal in sample] == list(np.flatnonzero(labels == 0)[sample])
    assert len(set(sample)) == len(sample) == min(count, 50)
    assert np.diff([0, *sample, count]).max() <= max(2 * count / 50, 1)
    assert len(kept) <= 50 * (2 + np.log2(max(count / 50, 1)))
