!> The constants of the interior point method. All refer to quantities relative to their sizes (`scales.f90`).
!>
!> Greek names and section numbers are those of A. Waechter and L. T. Biegler, "On the implementation of an
!> interior-point filter line-search algorithm for large-scale nonlinear programming", Math. Program. 106 (2006) 25-57.
!> The other values were found by trial. The "gap" is mu times the number of inequalities, over the cost's size.
module dynowrap_staged_constants
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   public

   ! Termination and the barrier parameter (section 2.1).
   real(wp), parameter :: stationarity_slack = 10  !! It is a sum over all unknowns, so it may be so many tolerances.
   real(wp), parameter :: first_gap = 0.1_wp       !! mu_0.
   real(wp), parameter :: kappa_epsilon = 10       !! A barrier problem is solved when its errors are so many gaps.
   real(wp), parameter :: strict_kappa_epsilon = 0.1_wp  !! After a regularised step.
   !> While restoring. A bound on one side alone leaves an error of up to one gap however far it pushes its state.
   real(wp), parameter :: restoring_kappa_epsilon = 1
   real(wp), parameter :: inverse_kappa_mu = 5, theta_mu = 1.5_wp  !! The gap falls linearly, then superlinearly,
   real(wp), parameter :: gaps_in_tolerance = 10   !! to this many times less than the tolerance,
   real(wp), parameter :: last_leap = 100          !! and at once when within this factor, which saves an iteration.
   real(wp), parameter :: same_gap = 1.01_wp       !! A gap is recomputed from mu, so it is not met exactly.
   !> Below `idle_gap` the barrier is dropped at once if every inequality is `clearance` or more from its limit.
   real(wp), parameter :: idle_gap = 1.0e-2_wp, clearance = 0.2_wp
   !> Unbounded: the cost has fallen by `runaway` sizes at a point whose constraints hold to `roughly_feasible`.
   real(wp), parameter :: runaway = 1.0e12_wp, roughly_feasible = 1.0e-2_wp

   ! Staying inside (sections 2.2, 3.5 and 3.6).
   !> A step leaves the gap's share of each slack and multiplier, within these limits. The first is 1 - tau_min.
   real(wp), parameter :: most_left = 0.01_wp, least_left = 1.0e-6_wp
   !> A step that is blocked early leaves this, since the blocking slack is no sign of an active constraint.
   real(wp), parameter :: blocked_left = 0.05_wp
   real(wp), parameter :: duration_kept = 0.5_wp   !! The least share of a free horizon that one step leaves.
   real(wp), parameter :: inherited_share = 0.3_wp !! Of its row's largest multiplier: new nodes come in threes.
   real(wp), parameter :: kappa_sigma = 1.0e10_wp  !! How far a multiplier may stray from mu/slack.
   real(wp), parameter :: kappa_1 = 1.0e-2_wp      !! A new slack is at least this, or the gap if that is less.
   !> Of inequalities other than bounds, so that they have an interior. A tighter tolerance takes its place.
   real(wp), parameter :: usual_loosening = 1.0e-9_wp

   ! The filter (section 2.3). theta is the infeasibility, and phi the cost with the barrier.
   real(wp), parameter :: gamma_theta = 1.0e-5_wp, gamma_phi = 1.0e-5_wp  !! The least progress in either that counts.
   real(wp), parameter :: s_theta = 1.1_wp, s_phi = 2.3_wp  !! The exponents of the switching condition.
   real(wp), parameter :: eta_phi = 1.0e-8_wp      !! Of Armijo's condition.
   real(wp), parameter :: theta_min = 1.0e-4_wp    !! Below it, a descent step must meet Armijo's condition.
   real(wp), parameter :: least_theta_max = 3      !! Far below the paper's, as a model far off its path may be wild.
   real(wp), parameter :: rounding = 1.0e-14_wp    !! Of one term; phi and theta are sums of many.
   real(wp), parameter :: phi_noise = 100*rounding, theta_noise = 1.0e4_wp*rounding
   integer, parameter :: filter_capacity = 64      !! Then the oldest entry goes.

   ! The line search (sections 2.3 and 2.4).
   integer, parameter :: max_halvings = 20         !! In place of alpha_min.
   integer, parameter :: max_corrections = 3       !! p_max.
   real(wp), parameter :: kappa_soc = 0.7_wp       !! Each correction must lower what curvature leaves by this factor,
   real(wp), parameter :: wildest_bend = 1         !! and none is tried if that is more than a size.
   real(wp), parameter :: tolerated_defect = 0.5_wp  !! No step opens a larger one, lest it leave the model's domain.
   !> A refused step shows that the model bends, and an angle must not then leap by several turns.
   real(wp), parameter :: longest_reach = 2

   ! Inertia correction (section 3.1). The factors are gentler than the paper's, since a factorisation is cheap here.
   real(wp), parameter :: delta_w_first = 1.0e-4_wp, delta_w_min = 1.0e-12_wp, delta_w_max = 1.0e20_wp
   real(wp), parameter :: kappa_w_first = 30, kappa_w_plus = 5, inverse_kappa_w_minus = 3
   real(wp), parameter :: inverse_delta_c = 1.0e8_wp  !! The weight of an equality; more would drown the Hessian.
   !> The defects have a delta_c too, which only acts where instability has magnified the heaviest weight so much.
   real(wp), parameter :: gap_stiffening = 100
   real(wp), parameter :: least_pivot = 1.0e-40_wp    !! A smaller one counts as zero.
   !> Without a cost to choose among the steps that meet the constraints, this delta_w takes the shortest.
   real(wp), parameter :: costless_delta_w = 1.0e-6_wp

   ! Damping, a floor under delta_w as in Levenberg's method. A poor direction stays poor however short the step.
   integer, parameter :: max_searches = 3          !! In one iteration. After each failure, delta_w
   real(wp), parameter :: failure_growth = 1.0e3_wp, failure_damping = 1.0e-3_wp  !! grows so much, to at least this.
   integer, parameter :: many_halvings = 3         !! After a step that needed these, it grows less, up to a limit.
   real(wp), parameter :: damping_growth = 4, max_damping = 1.0e4_wp
   real(wp), parameter :: damping_decay = 4, min_damping = 1.0e-6_wp  !! After a step that needed none.

   ! Restoration of feasibility (section 3.3).
   integer, parameter :: max_short_steps = 4       !! It begins after so many in a row
   real(wp), parameter :: short_step = 1.0e-2_wp   !! that are shorter than this,
   real(wp), parameter :: crawling_step = 0.1_wp   !! or than this while not even roughly feasible,
   real(wp), parameter :: runaway_delta_w = 1.0e4_wp, runaway_stationarity = 1.0e3_wp  !! or when both pass these.
   real(wp), parameter :: crawling_delta_w = 100   !! Steps are then a hundredth of a size, and lead nowhere in time.
   real(wp), parameter :: restoration_gain = 10    !! It ends when the infeasibility is so many times smaller,
   real(wp), parameter :: least_restored_gap = 1.0e-2_wp  !! with a barrier wide enough to let the iterate move.
   real(wp), parameter :: restoration_goal = 1.0e-6_wp    !! If it converges instead, the program is infeasible.
   real(wp), parameter :: restoration_gap = 1.0e-2_wp     !! Its barrier is narrow, lest it head for the middle.
   real(wp), parameter :: restoration_damping = 0.1_wp    !! Its first delta_w, so that it stays near.
   real(wp), parameter :: hopeless_damping = 1.0e8_wp     !! Beyond it, only rounding makes its steps seem to gain.
   !> A drift of the states weighs so much more than a residual. Cheaper gaps would absorb what the controls should do.
   real(wp), parameter :: gap_weight = 30
   !> Of the foretold fall of its cost: what a step must gain; below and above which the damping is raised and lowered.
   real(wp), parameter :: least_gain = 0.1_wp, poor_gain = 0.25_wp, good_gain = 0.6_wp
   real(wp), parameter :: brisk_fall = 1.0e-2_wp  !! While each step promises this share, Gauss-Newton's Hessian serves.
   real(wp), parameter :: least_central = 0.1_wp  !! Of mu/slack: the least multiplier.
   real(wp), parameter :: estimating_delta_w = 1  !! Far above the usual curvature, so the step is one of least squares.
   integer, parameter :: max_restorations = 12     !! More means that the two problems undo each other's work.

   ! Saddle points, which the paper does not treat.
   real(wp), parameter :: negligible_curvature = 1.0e-3_wp  !! A smaller delta_w may only mend rounding.
   integer, parameter :: max_corrected_steps = 6   !! So many in a row with a larger one suggest a saddle,
   real(wp), parameter :: nearly_feasible = 1.0e-6_wp  !! if the constraints hold this well.
   real(wp), parameter :: escape_length = 0.1_wp   !! Enough to break a symmetry, and small enough to stay near.
   integer, parameter :: max_escapes = 8           !! Newton's steps may lead back to the same point.
   integer, parameter :: inverse_iterations = 30   !! Any direction of negative curvature will do, so none is checked.
end module dynowrap_staged_constants
