!> The constants with which multiple shooting controls its mesh and its attempts. All were found by trial.
module dynowrap_shooting_constants
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   public

   ! When the mesh is reviewed. Goals are errors in the optimality conditions.
   real(wp), parameter :: first_goal = 1.0e-3_wp  !! It is judged in full from here on; earlier, work would be wasted.
   !> Nodes that are added for accuracy barely move the solution, so they can wait; those on paths cannot.
   real(wp), parameter :: first_goal_without_paths = first_goal/100
   real(wp), parameter :: rough_rtol = 1.0e-2_wp  !! Until then it is only kept from being wrong,
   integer, parameter :: review_period = 10       !! after so many iterations at a time.
   !> Once it has been wrong, reviews come after so few, and each trial point is integrated to this tolerance.
   integer, parameter :: early_period = 3
   real(wp), parameter :: trial_rtol = 1.0e-3_wp
   real(wp), parameter :: guess_rtol = 1.0e-4_wp  !! Of the first mesh, and of one that is thinned out,
   real(wp), parameter :: worthwhile_share = 0.5_wp  !! which is done if at most this share of its nodes stays.
   integer, parameter :: max_rounds = 40          !! A mesh that still changes then never settles.
   !> After new nodes on a path, the goal and the gap are so many times less than the violation that they mend.
   real(wp), parameter :: path_gain = 10
   !> A plain breach that new nodes do not bring below this share has slipped past them. Only so many slips count.
   real(wp), parameter :: slipping_share = 0.5_wp
   integer, parameter :: max_slips = 3
   !> So many tolerances of error pass if a whole period has not lowered it by the factor `least_progress`.
   real(wp), parameter :: acceptable = 100, least_progress = 10
   real(wp), parameter :: equality_slack = 100    !! Path equalities may miss by this many rtol between their nodes.
   !> The share of an interval by which a grid point may cross a pin: while iterating, lest it go to and fro; at a goal.
   real(wp), parameter :: passing_overlap = 0.25_wp, final_overlap = 1.0e-7_wp

   ! What error a step is allowed.
   real(wp), parameter :: least_range = 1.0e-2_wp  !! In sizes. A state or cost that barely moves needs no more digits.
   real(wp), parameter :: least_error = 1.0e-13_wp, rounding = 1.0e-2_wp*least_error  !! Of an estimate; of one value.
   real(wp), parameter :: accumulation = 3         !! The accumulated error may be this many tolerances.
   real(wp), parameter :: cost_share = 0.03_wp     !! The cost is the figure that people compare, so it is held tighter.
   !> Unstable dynamics magnify errors without limit, so steps are never held tighter than this share of the tolerance.
   real(wp), parameter :: tightest_share = 1.0e-5_wp
   real(wp), parameter :: small_target = 1.0e-2_wp, target_margin = 100  !! In sizes; how far below it accuracy is kept.
   !> Of its peak so far: a state below the first has decayed, and a keen attempt follows it down to the second.
   real(wp), parameter :: decayed = 1.0e-2_wp, deepest_decay = 1.0e-30_wp
   real(wp), parameter :: stage_floor = 1.0e-3_wp  !! In sizes. Smaller stage values need no relative accuracy.
   real(wp), parameter :: fine_slack = 10          !! Retraced steps are improved by their own error estimates.

   ! Cutting steps. A ratio is an error over what it is allowed.
   real(wp), parameter :: linear_ratio = 1.0e3_wp  !! Larger errors cannot be carried along linearised steps.
   real(wp), parameter :: far_off = 1.0e5_wp       !! Such an explicit step says less about its inside than its chord.
   real(wp), parameter :: hopeless_ratio = 1.0e30_wp  !! Stands for any larger, so that nothing overflows.
   real(wp), parameter :: parts_exponent = 0.18_wp !! A step's error goes as its length to the sixth, a sum's the fifth.
   integer, parameter :: max_parts = 6, max_cuts_in_a_row = 8  !! The estimate for a very long step is poor; look again.
   integer, parameter :: settling_passes = 4       !! Each settles the fast states one node further.

   ! Confirming states that have grown: by these factors, with a cost and without; then the tolerances are tightened.
   real(wp), parameter :: suspect_growth = 1.0e4_wp, suspect_costless_growth = 1.0e2_wp
   real(wp), parameter :: tightening = 100, tightest_tolerance = 1.0e-11_wp
   real(wp), parameter :: steadiness = 10          !! A true solution then moves by less than one part in so many.

   ! Attempts.
   integer, parameter :: max_objections = 8        !! Of the judge. A thin wall in a path takes the most.
   !> So many attempts that end infeasible by the same amount, within this share, show that the start does not matter.
   integer, parameter :: agreeing_verdicts = 2
   integer, parameter :: least_scattered = 2       !! Even so, since all the other starts are much like the guess.
   real(wp), parameter :: same_violation = 0.2_wp
   real(wp), parameter :: agreeing_share = 0.7_wp  !! Of all such verdicts.
   !> Iterations that come no closer to feasibility: fewer are borne if each interval has more than the usual steps.
   integer, parameter :: max_idle_iterations = 100, least_idle_iterations = 20
   real(wp), parameter :: usual_steps = 4
   integer, parameter :: second_start_iterations = 60  !! It only tries to improve on a success, so it must be cheap.
   !> A row whose multipliers weigh this share of the heaviest's takes part in a conflict.
   real(wp), parameter :: conflict_share = 1.0e-3_wp

   ! The program.
   !> A node's weight in the regularisation goes mostly by its step's length, but a step of no length needs some too.
   real(wp), parameter :: share_by_length = 0.9_wp, share_by_count = 0.1_wp
   real(wp), parameter :: max_numbers = 1.0e9_wp   !! 8 GB, which also keeps every index within a default integer.
   !> Generous counts of the work arrays: for each entry or row of a node, each constraint, each pair of entries.
   real(wp), parameter :: numbers_per_entry = 60, numbers_per_constraint = 20, numbers_per_pair = 100
end module dynowrap_shooting_constants
