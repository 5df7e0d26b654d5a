"""The thresholds at which a Bayesian fit changes its course, and so its estimate.

What is not here cannot do that: the priors are the model, and a constant elsewhere sets a cache's size, a step's
length, a quadrature's order or the verdict of a check. Gains are in the ELBO or a log-likelihood.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """Each threshold, after its reason. `Fit.policy` has the values that a fit was made with."""

    # --- Terms and the basis
    # mean(x) differs from x only if this share of x's variance lies both within and between subjects, beyond chance.
    mean_share: float = 0.05
    mean_p_value: float = 1e-3
    # In series this long, autocorrelation alone makes subjects' means differ. They must then differ beyond the
    # variation among about this many stretches of each series. Shorter series have more stretches.
    long_series: int = 40
    stretches: int = 3
    # With fewer subjects, the slab of effects between them widens, so as to stay over twice their standard error.
    wide_slab_subjects: int = 60
    # The sizes of basis that are tried in turn. The next is tried if the roughest one in so many functions is in use.
    basis_sizes: tuple[int, ...] = (10, 16, 24)
    rough_one_in: int = 3
    # They are if their coefficients explain this share of sigma^2, and more than chance gives: this over the rows.
    rough_share: float = 0.002
    rough_rows: float = 10.0
    # They are also if they hold this much of the components' variance, over sigma^2.
    rough_component_share: float = 0.25
    # The published prior counts its components in a fit with this many.
    most_components: int = 10
    # A fit in a fold is only compared, so a hundredth of an SD is close enough.
    fold_tol: float = 1e-2

    # --- Curves and delays
    # nonlinear(x) or past(x) is offered if its test passes at this size, shared among all the tests of a fit.
    hint_p_value: float = 0.05
    # It must also promise this many SDs of the response, since among many rows every effect bends a little.
    hint_size: float = 0.03
    # The tests read about this many rows, which show every effect of that size.
    hint_rows: int = 20_000
    # New terms can reveal others, so the fit is tested this many times.
    offer_rounds: int = 2

    # --- The sample on which many rows are first fitted
    # It has about this many rows, but more where that would leave too few subjects, or too few days of each.
    sample_rows: int = 6000
    sample_subjects: int = 100
    sample_days: int = 16
    # Many more rows are thinned by this factor, and their sample has a sample in turn.
    sample_thinning: int = 20

    # --- The parts of the residual
    # Their tests read about this many subjects at most, who show every part that matters.
    tested_subjects: int = 2000
    # The size of a test for effects rises smoothly as the subjects get fewer. It is halfway to `slopes_p_value` at the
    # first number, since with more slopes are costly; and halfway to 1 at the second, since it then has no power.
    clear_subjects: int = 200
    few_subjects: int = 12
    # Parts are looked for after this many iterations of the paper's residual, or of a richer one, or below this gain.
    first_review: int = 3
    later_review: int = 8
    review_gain: float = 1.0
    # A level with this share of the curves' variance is shrunk too much by the components' prior.
    level_share: float = 0.1
    # A smaller correlation of neighbours hardly narrows a band. The process leaves again below half of it.
    serial_correlation: float = 0.05
    # To enter, it must also be this many standard errors above zero: to end the paper's residual, and beside other
    # parts, whose curves hide some of it.
    serial_z: tuple[float, float] = (3.0, 2.0)
    # The process can mimic components, and must beat them by this gain.
    process_gain: float = 2.0
    # Subjects' noise variances must gain this, with fewer degrees of freedom than this, to be worth their parameters.
    spread_gain: float = 8.0
    spread_dof: float = 50.0
    # A trend in the squared residuals must be clear, and have this SD over their mean.
    trend_p_value: float = 1e-3
    trend_size: float = 0.15
    # Effects must be this clear to end the paper's residual by themselves, since every step then reads the rows.
    effects_p_value: float = 0.005
    # Beside other parts slopes cost little, and leaving them out narrows the bands.
    slopes_p_value: float = 0.05
    # Once some slopes differ, slight evidence is enough for one more predictor.
    one_slope_p_value: float = 0.2
    # A slope matters if it inflates the score's variance by this factor, and needs a predictor that varies within.
    slope_inflation: float = 1.05
    slope_between_share: float = 0.99
    # The test of a slope curve reads so many of the smoothest functions, where its prior has most of its variance.
    tested_shapes: int = 4
    # The cost grows with the cube of the number of slopes.
    most_slopes: int = 30
    # Among many subjects, a variance whose log has this SD is too small to matter.
    idle_log_sd: float = 0.7

    # --- The ascent
    # Components are cheap to prune and costly to find, so the ascent starts with some.
    first_components: int = 3
    # A wide first slab lets the terms take their share before the components are drawn from what they leave.
    slab_widening: float = 100.0
    # The step of the first search for a better model: where steps are costly, and where the model is probably right.
    early_search: int = 2
    late_search: int = 20
    # A search costs several steps, so after one that changes nothing, their count must grow by this factor.
    search_growth: int = 4
    # Of two tied models, each can look better on the other's pseudo-observations, so a move is made only this often.
    repeated_moves: int = 2
    # A component needs some steps to show that it is idle, so pruning comes once in so many.
    pruning_period: int = 3
    # So many terms that promise this gain, or explain this share of the scores, may have been absorbed by the residual.
    trials: int = 3
    trial_gain: float = 0.1
    absorbed_share: float = 0.15
    # Where steps read the rows, a trial that has had these steps ends if it is behind by so many times its last gain.
    trial_steps: int = 3
    trial_patience: float = 3.0
    # After a fit to a sample, more components get this many steps with the parts held, and must clearly gain.
    held_steps: int = 4
    held_gain: float = 3.0
    # A step in the variances reads the rows, so it must promise `tol` times this, and more beyond so many rows.
    step_gain: float = 20.0
    step_rows: int = 200
    # Under pseudo-observations the coefficients depend on the variances, which must come this much nearer their best.
    pseudo_nearness: float = 20.0
    # However many the rows, the bands rest on the variances between subjects, so this gain in them is always taken.
    between_gain: float = 0.3
    # A step that gains less than this many times its least leaves too little for another.
    last_step: float = 2.0
    # Settled variances are looked at again once the other steps have gained this many times that least.
    unsettling_gain: float = 10.0

    # Pseudo-observations follow each step until they gain less than this. They move again at the next.
    pseudo_gain: float = 0.5
    # They start far off, and so get this many steps at first. Then each attempt at an iteration has a stride and steps.
    first_pseudo_steps: int = 12
    attempts: tuple[tuple[float, int], ...] = ((1.0, 4), (0.5, 20), (0.1, 20))

    # --- Averaging over models
    # The search ends once this share of the probability found is in models whose neighbours have been scored.
    explored_share: float = 0.9
    # It expands at most this many models, fewer if each squared size counts against the budget, and fewer still where
    # it only has to guide a quadrature.
    expansions: int = 200
    expansion_budget: float = 4e6
    guiding_expansions: int = 16
    # The quadrature takes the terms above this probability, up to so many coefficients. Its cost is their cube, so a
    # best model beyond the last number is not averaged over the slab's variances.
    averaged_chance: float = 0.002
    averaged_size: int = 400
    largest_averaged: int = 600
    # It goes on until this many nodes are effective, or fewer in proportion if less than so many terms are expected to
    # differ from the best model; and until a round moves no probability by this much.
    effective_nodes: int = 140
    full_doubt: float = 0.7
    node_surprise: float = 0.12
    # A round has at least the first number of nodes, and the first round at most the second.
    fewest_nodes: int = 16
    first_nodes: int = 64
    # No further round starts beyond this many nodes, or once their number times the squared size is this.
    most_nodes: int = 700
    node_budget: float = 8e6
    # A mixture keeps at most this many models, and fewer if their squared sizes pass the budget.
    mixture_models: int = 200
    mixture_budget: float = 2e7

    # --- The corrections
    # In the first guess at the probabilities, the variances may take up this share of what any term explains.
    following_share: float = 0.15
    # A model gains at most this much more than if one variance between the subjects took up all that it is behind.
    following_lead: float = 5.0
    # They follow the models if by that guess some term has this chance of differing from the best model.
    following_chance: float = 0.01
    # The posterior of the components is expanded again if its Newton step changes their SDs by this share.
    component_step: float = 0.01
    # Another optimum competes if its ELBO is within this. It is named if the average gives it less than the second.
    competing_gap: float = 2.0
    contested_chance: float = 0.03
    # An observed information can be indefinite. It counts for at least this share of the expected one: for the
    # components, and for the variances under pseudo-observations.
    component_information: float = 0.2
    response_information: float = 0.1

    # Within this SD of a shared parameter, its effects are as good as linear, and a one-sided difference will do.
    linear_sd: float = 0.15

    # --- After the engine
    # Less probable terms keep the model's bands as their robust ones, which are then all but zero.
    robust_inclusion: float = 0.05
    # A band takes half of the jackknife's excess variance where that is this many standard errors.
    widening_z: float = 0.5
    # A term's posterior given that it is in comes from the mixture's models, or the draws, if so many have it.
    given_models: int = 25
    given_draws: int = 100
    # So many rows determine how a count's mean grows with the variance of the effects.
    smearing_rows: int = 100_000


POLICY = Policy()
