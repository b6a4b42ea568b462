!> Sequential quadratic programming, after Kraft (SLSQP) or after Schittkowski.
!>
!> The two differ in the solver of the subproblem and in the merit function. This module decides how a run ends.
module dynowrap_sqp
   use dynowrap_column_operations, only: largest
   use dynowrap_kinds, only: wp, all_finite, not_a_number
   use dynowrap_monitor, only: monitor_t
   use dynowrap_nonlinear_program, only: nonlinear_program_t, sqp_options_t, sqp_result_t, max_sqp_entries, &
                                         max_sqp_unknowns, method_schittkowski, method_slsqp
   use dynowrap_sqp_iteration, only: sqp_run_t
   use dynowrap_sqp_point, only: point_t, step_t
   use dynowrap_sqp_restoration, only: restoration_t
   use dynowrap_status, only: must_unwind, status_bad_argument, status_infeasible, status_max_iterations, status_ok, &
                              status_stalled, status_too_large, status_unbounded
   use dynowrap_store, only: store_t
   implicit none (type, external)
   private
   public :: solve_sqp

   integer, parameter :: go_on = -1  !! In place of a status.
   !> Damping lets the estimate of a curvature fall fivefold in each iteration, so these span a factor of 390,000.
   integer, parameter :: most_quiet_iterations = 8
   integer, parameter :: most_crawling_iterations = 5, most_restorations = 20, most_restoring_iterations = 200
   real(wp), parameter :: penalty_boost = 100  !! Powell's rule halves the excess in each iteration, so it lasts six.

   !> Call `connect`, `set_out` and `converge`. Without restoration, a run that the problem has stopped in a line
   !> search can `converge` further, also after it was saved and loaded; that serves reverse communication.
   type, extends(sqp_run_t), public :: supervised_run_t
      logical :: has_step = .true.         !! Whether the last subproblem was solved.
      logical :: restoring = .false.       !! Whether this run solves a `restoration_t`.
      logical :: was_quiet = .false.       !! Whether the last restart came when the model promised no more.
      integer :: quiet = 0                 !! Successive feasible points from which the model promised no real gain.
      integer :: crawling = 0              !! Successive steps that were cut short and achieved little.
      integer :: restorations = 0
      real(wp) :: promise = 0              !! The gain that the last step's model promised.
      real(wp) :: restart_cost = huge(1.0_wp)
      real(wp) :: horizon = 0              !! An unknown beyond it has diverged.
      type(point_t) :: reserve             !! The last nearly stationary point from which the model promised no gain.
      type(step_t) :: reserve_step
   contains
      procedure, non_overridable :: connect, set_out, converge, carry
   end type supervised_run_t
contains
   !> The guess is moved into the bounds. The last point evaluated need not be `outcome%x`.
   recursive subroutine solve_sqp(problem, guess, options, monitor, outcome)
      class(nonlinear_program_t), intent(inout), target :: problem
      real(wp), intent(in) :: guess(:)
      type(sqp_options_t), intent(in), target :: options
      class(monitor_t), intent(inout), target :: monitor
      type(sqp_result_t), intent(out), target :: outcome

      call solve(problem, guess, options, monitor, outcome, restoring=.false.)
   end subroutine solve_sqp

   recursive subroutine solve(problem, guess, options, monitor, outcome, restoring)
      class(nonlinear_program_t), intent(inout), target :: problem
      real(wp), intent(in) :: guess(:)
      type(sqp_options_t), intent(in), target :: options
      class(monitor_t), intent(inout), target :: monitor
      type(sqp_result_t), intent(out), target :: outcome
      logical, intent(in) :: restoring
      type(supervised_run_t) :: run
      integer :: status

      run%restoring = restoring
      call run%connect(problem, guess, options, monitor, outcome, status)
      if (status == status_ok) call run%set_out(guess, status)
      outcome%status = status
      if (status /= status_ok) return
      call run%converge(status)
      outcome%status = status
      outcome%variation = run%scales%variation
      if (status == status_ok .or. status == status_unbounded) call run%record(always=.true.)
      if (must_unwind(status) .or. .not. options%returns_hessian) return
      allocate (outcome%hessian(size(guess), size(guess)), stat=status)
      if (status == 0) call run%hessian%expand(outcome%hessian)
   end subroutine solve

   !> Check the arguments, which must outlive the run, and allocate.
   subroutine connect(run, problem, guess, options, monitor, outcome, status)
      class(supervised_run_t), intent(inout) :: run
      class(nonlinear_program_t), intent(inout), target :: problem
      real(wp), intent(in) :: guess(:)
      type(sqp_options_t), intent(in), target :: options
      class(monitor_t), intent(inout), target :: monitor
      type(sqp_result_t), intent(out), target :: outcome
      integer, intent(out) :: status

      outcome%x = guess
      outcome%gradient = spread(not_a_number, 1, size(guess))
      outcome%bound_multipliers = spread(0.0_wp, 1, size(guess))
      outcome%constraints = spread(not_a_number, 1, max(0, problem%n_constraints))
      outcome%multipliers = spread(0.0_wp, 1, size(outcome%constraints))
      outcome%conflicting = spread(.false., 1, size(outcome%constraints))
      status = refusal(problem, guess, options)
      if (status /= status_ok) return
      run%problem => problem
      run%options => options
      run%monitor => monitor
      run%outcome => outcome
      call run%make_room(guess, status)
   end subroutine connect

   recursive subroutine set_out(run, guess, status)
      class(supervised_run_t), intent(inout) :: run
      real(wp), intent(in) :: guess(:)
      integer, intent(out) :: status

      run%horizon = 1.0e15_wp*max(1.0_wp, largest(guess))
      call run%start(guess, status)
   end subroutine set_out

   recursive subroutine converge(run, status)
      class(supervised_run_t), intent(inout) :: run
      integer, intent(out) :: status

      status = merge(status_ok, status_infeasible, run%best_is_feasible)
      if (any(run%problem%lower < run%problem%upper)) status = go_on
      if (status == status_infeasible) run%outcome%conflicting = run%here%violations() > run%scales%allowed
      do while (status == go_on)
         call iterate(run, status)
      end do
      if (status == status_stalled) call fall_back(run, status)
   end subroutine converge

   !> Save the run, or load it after `connect`. Of the outcome and the reserve, only what decides the ending is kept.
   subroutine carry(run, store)
      class(supervised_run_t), intent(inout) :: run
      type(store_t), intent(inout) :: store

      if (.not. allocated(run%reserve%x)) then
         run%reserve = run%here
         run%reserve%cost = not_a_number
         run%reserve_step = run%step
      end if
      call run%carry_iteration(store)
      call run%reserve%carry(store)
      call run%reserve_step%carry(store)
      call store%carry(run%was_quiet)
      call store%carry(run%quiet)
      call store%carry(run%crawling)
      call store%carry(run%restorations)
      call store%carry(run%promise)
      call store%carry(run%restart_cost)
      call store%carry(run%horizon)
   end subroutine carry

   pure integer function refusal(problem, guess, options) result(status)
      class(nonlinear_program_t), intent(in) :: problem
      real(wp), intent(in) :: guess(:)
      type(sqp_options_t), intent(in) :: options

      status = status_too_large
      if (size(guess) > max_sqp_unknowns .or. real(size(guess), wp)*problem%n_constraints > max_sqp_entries) return
      status = status_bad_argument
      if (.not. (allocated(problem%lower) .and. allocated(problem%upper))) return
      if (size(problem%lower) /= size(guess) .or. size(problem%upper) /= size(guess)) return
      if (.not. (all(problem%lower <= problem%upper) .and. all_finite(guess))) return
      if (problem%n_equalities < 0 .or. problem%n_equalities > problem%n_constraints) return
      if (all(options%method /= [method_slsqp, method_schittkowski])) return
      if (.not. (options%tolerance >= 0 .and. options%noise >= 0)) return
      if (allocated(options%hessian)) then
         if (any(shape(options%hessian) /= size(guess))) return
      end if
      status = status_ok
   end function refusal

   recursive subroutine iterate(run, status)
      type(supervised_run_t), intent(inout) :: run
      integer, intent(out) :: status
      real(wp) :: violation

      if (run%search%attempt == 0) then
         call prepare_iteration(run, status)
         if (status /= go_on) return
      end if
      status = status_stalled
      violation = sum(run%here%violations())
      if (run%has_step .and. run%quiet <= most_quiet_iterations .and. run%crawling < most_crawling_iterations) then
         call run%search_line(status)
      end if
      if (status == status_ok) then
         call note_progress(run, violation)
         call finish_iteration(run, status)
      else if (.not. must_unwind(status)) then
         call recover(run, status)
      end if
   end subroutine iterate

   !> Find the step, and see whether the run ends before it.
   recursive subroutine prepare_iteration(run, status)
      type(supervised_run_t), intent(inout) :: run
      integer, intent(out) :: status

      call run%find_step(status)
      if (must_unwind(status)) return
      run%has_step = status == status_ok
      status = go_on
      if (run%has_step) then
         call run%record(always=.false.)
         status = verdict(run)
      end if
      if (status == go_on .and. run%outcome%iterations >= run%options%max_iterations) status = status_max_iterations
   end subroutine prepare_iteration

   !> A small predicted gain is not enough: on a flat problem it only shows that the Hessian is overestimated.
   integer function verdict(run) result(status)
      type(supervised_run_t), intent(inout) :: run
      logical :: quiet

      status = go_on
      quiet = run%scales%feasible(run%here, within_noise=.true.) .and. run%scales%negligible_gain(run%here, run%step)
      ! While the promise grows, the method is still learning how flat a valley is.
      if (run%quiet == 0 .or. run%step%curvature <= 1.5_wp*run%promise) run%quiet = run%quiet + 1
      if (.not. quiet) run%quiet = 0
      run%promise = run%step%curvature
      if (quiet) then
         ! Where the curvature is high, a gradient of this size is worth less than the tolerance.
         if (run%scales%stationarity(run%here, run%step) &
             <= looser(run)**(2.0_wp/3)*run%scales%local_size(run%here, run%step)) then
            run%reserve = run%here
            run%reserve_step = run%step
         end if
      end if
      if (quiet .and. run%scales%feasible(run%here, within_noise=.false.) .and. (run%hessian%updates == 0 .or. &
          all(abs(run%step%direction) <= sqrt(max(run%options%tolerance, run%options%noise))*run%scales%sizes))) then
         if (run%scales%stationarity(run%here, run%step) <= max(run%options%tolerance**0.7_wp, run%options%noise) &
             *run%scales%local_size(run%here, run%step)) status = status_ok
      end if
      if (any(abs(run%here%x) > run%horizon .and. abs(merge(run%problem%upper, run%problem%lower, run%here%x > 0)) &
              >= huge(1.0_wp)) .or. run%here%cost < -1.0e100_wp) then
         if (all(run%here%violations() <= run%scales%allowed + 1.0e-6_wp*run%scales%slopes)) status = status_unbounded
      end if
   end function verdict

   !> The relative gradient that suffices where noise or rounding blocks every step.
   pure real(wp) function looser(run)
      type(supervised_run_t), intent(in) :: run

      looser = sqrt(max(run%options%tolerance, run%options%noise, 1.0e-11_wp))
   end function looser

   !> Steps beyond the reserve that gained less than the tolerance and then stalled only confirm it.
   subroutine fall_back(run, status)
      type(supervised_run_t), intent(inout) :: run
      integer, intent(inout) :: status

      if (.not. run%reserve%cost - run%outcome%cost <= run%options%tolerance*run%scales%cost_unit()) return
      run%here = run%reserve
      run%step = run%reserve_step
      status = status_ok
   end subroutine fall_back

   subroutine note_progress(run, violation_before)
      type(supervised_run_t), intent(inout) :: run
      real(wp), intent(in) :: violation_before
      logical :: crawled

      crawled = run%length < 1.0e-4_wp .and. all(run%length*abs(run%step%direction) <= 1.0e-7_wp*run%scales%sizes)
      if (.not. run%scales%feasible(run%here, within_noise=.true.)) then
         crawled = (run%length < 1.0e-3_wp .or. run%step%relaxation > 0) &
                   .and. sum(run%here%violations()) > 0.98_wp*violation_before
      end if
      run%crawling = merge(run%crawling + 1, 0, crawled)
      ! A step that had to be cut shows that the model does not understate the gain.
      if (run%quiet > 0 .and. run%length < 1) run%quiet = run%quiet + most_quiet_iterations/2
   end subroutine note_progress

   recursive subroutine finish_iteration(run, status)
      type(supervised_run_t), intent(inout) :: run
      integer, intent(out) :: status

      run%outcome%iterations = run%outcome%iterations + 1
      call run%record(always=.false.)
      call run%problem%iterated(run%outcome%iterations, run%here%x, run%here%cost, run%here%constraints, status)
      if (status /= status_ok) return
      if (run%restoring) then
         call run%monitor%poll(status)
      else
         call run%monitor%report(run%outcome%iterations, run%here%cost, largest(run%here%violations()), status)
      end if
      if (status == status_ok) status = go_on
   end subroutine finish_iteration

   !> No step helps. Either the point is as good as the noise allows, or one remedy after another is tried.
   recursive subroutine recover(run, status)
      type(supervised_run_t), intent(inout) :: run
      integer, intent(inout) :: status  !! On entry, why the step failed.
      real(wp) :: residual, loose
      logical :: quiet, feasible, may_restore, sharpened

      quiet = run%quiet > 0 .and. run%has_step
      run%quiet = 0
      run%crawling = 0
      feasible = run%scales%feasible(run%here, within_noise=.true.)
      may_restore = .not. (feasible .or. run%restoring) .and. run%restorations < most_restorations
      residual = huge(residual)
      if (feasible .and. run%has_step) residual = run%scales%stationarity(run%here, run%step)
      loose = looser(run)
      if (quiet .and. residual <= loose*run%scales%local_size(run%here, run%step)) then
         status = status_ok
         return
      end if
      call run%problem%sharpen_gradients(sharpened)
      if (sharpened) then
         call run%move_to((run%here%x), status)
         if (.not. must_unwind(status)) status = go_on
      else if (may_restore .and. run%options%restores) then
         call restore(run, status)
      else if (may_restore .and. run%has_step .and. run%step%relaxation == 0) then
         ! Penalties no larger than the multipliers leave the merit function flat towards the constraints, so a slight
         ! error in the gradients blocks that way.
         run%merit%penalties = penalty_boost*run%merit%penalties
         run%restorations = run%restorations + 1
         status = go_on
      else if (run%hessian%updates > 0 .and. run%here%cost < run%restart_cost &
               - run%options%tolerance*run%scales%cost_unit()) then
         run%restart_cost = run%here%cost
         run%was_quiet = quiet
         call run%restart()
         status = go_on
      else if (residual <= loose*run%scales%local_size(run%here, run%step)) then
         status = status_ok
      else if (status /= status_stalled .or. residual == huge(residual)) then
         return
      else if (residual <= 1.0e-7_wp*run%probed_curvature) then  ! The minimum along the line is that close.
         status = status_ok
      else if ((quiet .or. run%was_quiet) .and. residual <= loose*run%scales%variation) then
         status = status_ok
      end if
   end subroutine recover

   !> Minimise the violation alone. If that converges above zero, also from a nearby point, the program is infeasible.
   recursive subroutine restore(run, status)
      type(supervised_run_t), intent(inout) :: run
      integer, intent(out) :: status
      type(restoration_t) :: search
      type(sqp_options_t) :: options
      type(sqp_result_t) :: found
      real(wp), allocatable :: guess(:)
      real(wp) :: violation, reached(2)
      integer :: attempt, n

      run%restorations = run%restorations + 1
      n = size(run%here%x)
      violation = norm2(run%here%violations())
      options = sqp_options_t(method=run%options%method, tolerance=max(1.0e-11_wp, run%options%noise), &
                              noise=run%options%noise, max_iterations=most_restoring_iterations, &
                              returns_hessian=.false.)
      reached = not_a_number
      call search%create(run%problem, run%here, guess)
      do attempt = 1, 2
         call solve(search, guess, options, run%monitor, found, restoring=.true.)
         run%outcome%n_values = run%outcome%n_values + found%n_values
         run%outcome%n_gradients = run%outcome%n_gradients + found%n_gradients
         status = found%status
         reached(attempt) = found%cost
         if (allocated(search%found)) exit
         if (must_unwind(status)) return
         if (attempt == 1) guess = [nudged(run, found%x(:n)), found%x(n + 1:)]
      end do
      if (.not. allocated(search%found)) search%found = found%x(:n)
      call run%move_to(search%found, status)
      if (status /= status_ok) return
      call run%restart()
      call finish_iteration(run, status)
      if (status /= go_on .or. run%scales%feasible(run%here, within_noise=.true.)) return
      if (norm2(run%here%violations()) <= 0.9_wp*violation) return
      status = status_stalled
      if (run%best_is_feasible .or. .not. all_finite(reached)) return
      ! Under noise a search may stall at the minimum; two that reach the same value vouch for each other.
      if (found%status /= status_ok .and. abs(reached(2) - reached(1)) > 1.0e-5_wp*reached(1)) return
      status = status_infeasible
      run%outcome%conflicting = abs(found%multipliers) > 1.0e-4_wp*largest(found%multipliers)
   end subroutine restore

   !> A point near x downhill but in no special direction, since x may be a maximum or a saddle of the violation.
   pure function nudged(run, x)
      type(supervised_run_t), intent(in) :: run
      real(wp), intent(in) :: x(:)
      real(wp) :: nudged(size(x)), shift(size(x))
      integer :: j

      shift = 0.05_wp*run%scales%sizes*[(1 + sin(real(j, wp))/2, j=1, size(x))]
      where (run%here%gradient > 0) shift = -shift
      nudged = merge(x + shift, x - shift, x + shift <= run%problem%upper .and. x + shift >= run%problem%lower)
   end function nudged
end module dynowrap_sqp
