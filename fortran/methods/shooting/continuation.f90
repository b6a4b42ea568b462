!> Solves a problem with kinks: as it stands and, if they defeat that, rounded ever more sharply.
!>
!> Newton's method cannot settle on a kink, and takes a crossed one for a jump in the slope. A rounded problem is
!> smooth, and its solution tends to the true one in proportion to the widths. Each kink's width is the same `share`
!> of its size. The rounded problem has two further parameters for each kink: its width and its bend.
module dynowrap_shooting_continuation
   use dynowrap_judge, only: objection_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_multiple_shooting, only: result_t, shooting_t, submit_result
   use dynowrap_shooting_attempt, only: rates_jump, settings_t
   use dynowrap_shooting_kinks, only: kinks_t, measures_t
   use dynowrap_shooting_setup, only: pose
   use dynowrap_shooting_starts, only: guess_t
   use dynowrap_status, only: must_unwind, status_aborted, status_infeasible, status_max_iterations, &
      status_not_finite, status_ok, status_stalled, status_stopped, status_time_limit
   implicit none (type, external)
   private
   public :: going_on

   !> Most smooth problems converge within the first, and a rounding that needs more than the second was too bold.
   integer, parameter :: sharp_iterations = 40, rounded_iterations = 200
   real(wp), parameter :: first_share = 0.1_wp      !! Smooth at the scale of a first Newton step.
   real(wp), parameter :: first_narrowing = 0.25_wp !! Leaves the prediction within a few Newton steps of the solution.
   integer, parameter :: max_setbacks = 3           !! After each, the narrowing is half as bold.
   !> In units of rtol, the rounding's effect: the aim, which leaves room for the integration's error, and what may
   !> remain if no narrower rounding can be solved.
   real(wp), parameter :: aim = 1/3.0_wp, acceptable = 10
   real(wp), parameter :: state_weight = 0.1_wp     !! Beside the cost, which is the figure that people compare.
   real(wp), parameter :: max_effect = 1.0e4_wp     !! In shares. More is the noise of a cost or a state that is zero.
   real(wp), parameter :: blend_reach = 2           !! In widths; as in `dynowrap._engines.shooting.kinks`.
   integer, parameter :: kinks_may_cause(*) = [status_max_iterations, status_stalled, status_infeasible, &
                                               status_not_finite]

   type, abstract, extends(shooting_t), public :: kinked_shooting_t
      logical :: has_kinks = .false.
      type(shooting_t), pointer :: rounded => null()
      type(kinks_t) :: kinks
   contains
      procedure :: solve_with_kinks
      procedure(state_rounded_interface), deferred :: state_rounded
   end type kinked_shooting_t

   abstract interface
      !> Set `rounded` and `kinks`. Most kinks do no harm, so this waits: it would add a third to a first solve.
      recursive subroutine state_rounded_interface(self, status)
         import :: kinked_shooting_t
         implicit none (type, external)
         class(kinked_shooting_t), target, intent(inout) :: self
         integer, intent(out) :: status
      end subroutine state_rounded_interface
   end interface

   !> The last two roundings that were solved.
   type :: progress_t
      integer :: solved = 0
      type(result_t) :: before, last
      real(wp) :: share_before = 0, share = 0
      real(wp) :: tried = 0                !! The share that the rounded problem was given last.
      real(wp) :: effect = huge(1.0_wp)    !! That the last still has on the solution, relatively.
      logical :: rests_on_blend = .false.  !! If so, it may be one of the blend's false minima.
   end type progress_t
contains
   recursive subroutine solve_with_kinks(self, guess, settings, monitor)
      class(kinked_shooting_t), target, intent(inout) :: self
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      class(monitor_t), intent(inout) :: monitor
      type(progress_t) :: progress
      type(settings_t) :: sharp
      integer :: done, status

      if (.not. self%has_kinks) then
         call self%solve(guess, settings, monitor)
         return
      end if
      sharp = going_on(settings, settings%earlier_iterations, sharp_iterations)
      sharp%patience = sharp_iterations
      sharp%last_iteration = settings%max_iterations
      call self%solve(guess, sharp, monitor)
      if (all(self%result%status /= kinks_may_cause) .or. self%result%detail == rates_jump) return
      if (self%result%iterations >= settings%max_iterations) return
      if (.not. associated(self%rounded)) then
         call self%state_rounded(status)
         if (status /= status_ok) self%result%status = status
         if (status /= status_ok) return
      end if
      call narrow(self, guess, settings, monitor, progress)
      done = self%rounded%result%iterations
      if (any(self%rounded%result%status == [status_time_limit, status_stopped, status_aborted])) then
         self%result%status = self%rounded%result%status
      else if (progress%effect <= acceptable*settings%rtol .and. .not. progress%rests_on_blend) then
         ! Rounding also smooths a jump, across which the steps miss part of the derivatives. So look for one.
         call self%solve(predicted(progress, progress%share, guess, self%program%steps%shape%n_ode), &
                         going_on(settings, done, 0), monitor)
         self%result%status = status_stalled
         if (self%result%detail /= rates_jump) call conclude(self, guess, settings, monitor, progress, done)
      else if (done >= settings%max_iterations) then
         self%result%status = status_max_iterations
      else if (self%result%status == status_max_iterations) then
         ! The kinks may be innocent, and the problem merely slow.
         call self%solve(guess, going_on(settings, done, settings%max_iterations), monitor)
         done = self%result%iterations
      end if
      self%result%iterations = done
   end subroutine solve_with_kinks

   !> Submit the last rounding to the judge of the true problem. If that objects, it is solved again under the judge.
   recursive subroutine conclude(self, guess, settings, monitor, progress, done)
      class(kinked_shooting_t), intent(inout) :: self
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      class(monitor_t), intent(inout) :: monitor
      type(progress_t), intent(in) :: progress
      integer, intent(inout) :: done
      type(objection_t) :: objection

      self%result = progress%last
      call submit_result(self%submission, monitor, self%result, objection)
      if (self%result%status == status_ok .or. must_unwind(self%result%status)) return
      self%rounded%submission => self%submission
      call self%rounded%solve(predicted(progress, progress%tried, guess, self%program%steps%shape%n_ode), &
                              going_on(settings, done, rounded_iterations), monitor)
      self%rounded%submission => null()
      done = self%rounded%result%iterations
      self%result = self%rounded%result
   end subroutine conclude

   !> Narrow the rounding until it no longer moves the solution, or cannot be solved.
   recursive subroutine narrow(self, guess, settings, monitor, progress)
      class(kinked_shooting_t), intent(inout) :: self
      type(guess_t), intent(in) :: guess
      type(settings_t), intent(in) :: settings
      class(monitor_t), intent(inout) :: monitor
      type(progress_t), intent(out) :: progress
      type(measures_t) :: found
      real(wp) :: sizes(size(self%kinks%is_branch)), widths(size(sizes)), share
      integer :: done, setbacks

      found = self%kinks%measure(self%program, self%result%table)
      sizes = found%sizes
      share = first_share
      done = self%result%iterations
      setbacks = 0
      do
         widths = share*merge(sizes, 1.0_wp, sizes > 0)
         call pose(self%rounded%program, self%program%first_grid, [self%program%parameters, widths, found%bends], &
                   self%program%lower, self%program%upper)
         call self%rounded%solve(predicted(progress, share, guess, self%program%steps%shape%n_ode), &
                                 going_on(settings, done, rounded_iterations), monitor)
         done = self%rounded%result%iterations
         progress%tried = share
         if (self%rounded%result%status == status_ok) then
            found = self%kinks%measure(self%program, self%rounded%result%table)
            sizes = max(sizes, found%sizes)
            call record(progress, share, self%rounded%result, self%program%steps%shape%n_ode)
            progress%rests_on_blend = any(found%clearances < blend_reach*widths)
            if (progress%effect <= aim*settings%rtol) return
         else
            setbacks = setbacks + 1
            if (progress%solved == 0 .or. setbacks > max_setbacks .or. done >= settings%max_iterations) return
            if (all(self%rounded%result%status /= kinks_may_cause)) return
            if (progress%effect <= acceptable*settings%rtol) return
         end if
         share = progress%share*first_narrowing**(1.0_wp/2**setbacks)
      end do
   end subroutine narrow

   pure type(settings_t) function going_on(settings, done, further)
      type(settings_t), intent(in) :: settings
      integer, intent(in) :: done, further

      going_on = settings
      going_on%earlier_iterations = done
      going_on%max_iterations = done + min(further, settings%max_iterations - done)
   end function going_on

   !> Take a solved rounding, and estimate its effect from what has moved since the one before.
   pure subroutine record(progress, share, result, n_ode)
      type(progress_t), intent(inout) :: progress
      real(wp), intent(in) :: share
      type(result_t), intent(in) :: result
      integer, intent(in) :: n_ode
      real(wp) :: moved

      progress = progress_t(progress%solved + 1, progress%last, result, progress%share, share, share)
      if (progress%solved < 2) return
      associate (x => result%table(:n_ode, :), before => progress%before, least => sqrt(tiny(moved)))
         moved = maxval(maxval(abs(x - before%table(:n_ode, :)), 2)/max(maxval(x, 2) - minval(x, 2), least))
         moved = max(state_weight*moved, abs(result%cost - before%cost)/max(abs(result%cost), least))
      end associate
      ! Even where nothing moves, a function is off by the square of the share.
      progress%effect = min(max(moved*share/(progress%share_before - share), share**2), max_effect*share)
   end subroutine record

   !> Where to start for a share. What sits on a kink moves in proportion to the width.
   pure type(guess_t) function predicted(progress, share, first, n_ode) result(guess)
      type(progress_t), intent(in) :: progress
      real(wp), intent(in) :: share
      type(guess_t), intent(in) :: first
      integer, intent(in) :: n_ode

      guess = first
      if (progress%solved == 0) return
      associate (last => progress%last)
         guess = guess_t(last%table, first%sizes, last%packed, first%has_states, last%stiff)
         if (progress%solved == 1) return
         call guess%move((share - progress%share)/(progress%share - progress%share_before) &
                         *(last%table - progress%before%table), n_ode)
      end associate
   end function predicted
end module dynowrap_shooting_continuation
