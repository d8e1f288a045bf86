"""A fit that is paused and resumed, held-out frames, and fitting again on more data."""

import numpy as np
import pytest
import torch
from measured_systems import driven

from karc_lightning import KARC
from karc_lightning._trajectories import Span, Trajectories

REFINED = {"basis": "monomial", "n_basis": 1, "order": 3, "refine_steps": 50, "max_solves": 8}


def test_solves_made_a_few_at_a_time_give_the_weights_of_one_fit():
    states, push = driven(600, noise=0.02)
    arguments = states[:400], states[400:]
    known = {"inputs": push[:400], "val_inputs": push[400:]}
    whole, fitting = KARC(**REFINED).fit(*arguments, **known), KARC(**REFINED).start_fit(*arguments, **known)
    closed_form = fitting.model.forecast(states[:9], 50, inputs=push[:59])
    fitting.advance(lambda solves: solves < 3)
    assert (fitting.solves, fitting.is_finished) == (3, False)
    fitting.advance(lambda solves: solves < 5)
    resumed = fitting.model.forecast(states[:9], 50, inputs=push[:59])
    assert torch.equal(resumed, whole.forecast(states[:9], 50, inputs=push[:59]))
    assert not torch.allclose(resumed, closed_form)


def test_held_out_frames_are_never_targets():
    wave = np.sin(0.3 * np.arange(200))
    spoilt = wave.copy()
    spoilt[50:78] = 0.5  # The last two held-out frames are the history of what follows.
    model = KARC("monomial", 1, 2, 1, 1e-12)
    assert model.start_fit(spoilt, held_out=[Span(0, 50, 80)]).is_finished
    assert (model.n_samples, model.n_parameters, model.lead_in) == (168, 3, 2)
    assert np.allclose(model.forecast(wave[:100], 50), wave[100:150], atol=1e-6)
    with pytest.raises(ValueError, match="held_out has"):
        model.start_fit(wave, held_out=[Span(1, 0, 5)])


@pytest.mark.parametrize("settings", [REFINED, {"basis": "monomial", "n_basis": 1}])
def test_a_refit_scales_the_ridge_and_leaves_the_first_model(settings):
    states, push = driven(602, noise=0.02)
    model = KARC(**settings).fit(states[:302], inputs=push[:302])
    before = model.forecast(states[:9], 50, inputs=push[:59])
    again = model.refit(Trajectories(states, push, name="all"), keep_going=lambda solves: solves < 2)
    assert again.fitted_ridge == pytest.approx(2 * model.fitted_ridge)
    assert torch.equal(before, model.forecast(states[:9], 50, inputs=push[:59]))
    assert not torch.equal(before, again.forecast(states[:9], 50, inputs=push[:59]))
