!> What all error-controlled integrators share: options, one step at a time, and dense output.
module dynowrap_stepper
   use dynowrap_kinds, only: wp, all_finite, is_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_bad_argument, status_integration_failed, status_not_finite, &
                              status_too_large
   use dynowrap_store, only: store_t
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private
   public :: evaluate_polynomial

   integer, parameter, public :: max_degree = 12
   integer, parameter, public :: max_attempts = 400  !! At one step: enough to shorten any to the shortest.
   real(wp), parameter, public :: left_out = 1e30_wp  !! An atol beyond this says nothing of the entry's size.
   real(wp), parameter :: tightest_rtol = 10*epsilon(1.0_wp)

   !> Totals since `prepare`. `evaluations` leaves out the system's `difference_evaluations`.
   type, public :: counters_t
      integer :: steps = 0, rejected = 0, evaluations = 0, jacobians = 0, factorisations = 0
      integer :: iterations = 0, divergences = 0  !! Of a corrector. Each divergence is also a rejected step.
   end type counters_t

   !> Call `prepare` once, then `start` at each discontinuity and `step` or `advance` from there.
   !>
   !> A step that fails ends with `status_not_finite` (NaN however short the step), `status_integration_failed` (the
   !> step underflowed, or `max_steps`), or the system's own status. t and y then remain the last accepted point.
   type, abstract, public :: stepper_t
      ! Options, which may change between steps.
      real(wp) :: rtol = 1e-6_wp
      real(wp), allocatable :: atol(:)        !! (n) Positive; huge leaves an entry out of the error test.
      real(wp) :: max_step = huge(1.0_wp)
      real(wp) :: min_step = 0                !! Waived to reach `t_stop`. Only the multistep methods heed this,
      integer :: attempts = max_attempts      !! and this.
      real(wp) :: first_step = 0              !! Its size; 0 to have it chosen.
      integer :: max_steps = 500000           !! Since the last `start`.
      logical :: dense = .true.               !! False spares the work of dense output, which is then unusable.
      real(wp) :: dense_from = -huge(1.0_wp)  !! Likewise for a step that ends before this time.
      !> If positive, a Runge-Kutta stepper reaches a near `t_stop` at order 5, for a third of the work. That step and
      !> its dense output may err by so many tolerances.
      real(wp) :: shortcut = 0
      ! Results, to be read only.
      real(wp) :: t = 0, t_previous = 0       !! The ends of the last step.
      real(wp), allocatable :: y(:)           !! (n) At t.
      !> Within the last step the solution is the sum of z(:, j)*((time - t)/h)**j over j = 0, ..., degree.
      real(wp), allocatable :: z(:, :)
      real(wp) :: h = 1
      integer :: degree = 0
      type(counters_t) :: counters
      real(wp), allocatable :: initial_slope(:)  !! (n) y' at the last `start`; for algebraic entries, after one step.
      real(wp), allocatable :: given(:)          !! (n) y as the last `start` was given it.
      ! For extensions.
      real(wp), allocatable :: weights(:)     !! (n) The reciprocal of each entry's tolerance.
      integer :: steps_since_start = 0
      logical :: resumed = .false.            !! Whether the last `start` may use what was learnt before it.
   contains
      procedure(reserve_interface), deferred :: reserve
      procedure(begin_interface), deferred :: begin
      procedure(take_step_interface), deferred :: take_step
      procedure, non_overridable :: prepare, start, step, advance, interpolate
      procedure, non_overridable :: evaluate, update_weights, norm, shortest_step, fit_step, probe_curvature
      procedure, non_overridable :: difference_steps, is_shortest, carry_position
   end type stepper_t

   abstract interface
      !> Allocate the method's own arrays for `system%n` equations.
      subroutine reserve_interface(self, system, status)
         import :: stepper_t, system_t
         implicit none (type, external)
         class(stepper_t), intent(inout) :: self
         class(system_t), intent(in) :: system
         integer, intent(out) :: status
      end subroutine reserve_interface

      !> Drop the history and set out from t and y; set `initial_slope`.
      recursive subroutine begin_interface(self, system, status)
         import :: stepper_t, system_t
         implicit none (type, external)
         class(stepper_t), intent(inout) :: self
         class(system_t), intent(inout) :: system
         integer, intent(out) :: status
      end subroutine begin_interface

      !> One accepted step towards `t_stop`, which sets t, y, z, h and degree.
      recursive subroutine take_step_interface(self, system, t_stop, status)
         import :: stepper_t, system_t, wp
         implicit none (type, external)
         class(stepper_t), intent(inout) :: self
         class(system_t), intent(inout) :: system
         real(wp), intent(in) :: t_stop
         integer, intent(out) :: status
      end subroutine take_step_interface
   end interface
contains
   !> Allocate for this system and zero the counters. Other options keep their values.
   subroutine prepare(self, system, rtol, atol, status)
      class(stepper_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      real(wp), intent(in) :: rtol, atol(:)  !! `atol` has size n, or 1.
      integer, intent(out) :: status

      status = status_bad_argument
      if (.not. (rtol >= 0 .and. all(atol >= 0) .and. any(size(atol) == [1, system%n]))) return
      if (allocated(self%atol)) deallocate (self%atol)
      if (allocated(self%y)) deallocate (self%y)
      if (allocated(self%weights)) deallocate (self%weights)
      if (allocated(self%z)) deallocate (self%z)
      if (allocated(self%initial_slope)) deallocate (self%initial_slope)
      if (allocated(self%given)) deallocate (self%given)
      allocate (self%atol(system%n), self%weights(system%n), self%z(system%n, 0:max_degree), &
                self%initial_slope(system%n), self%given(system%n), stat=status)
      if (status == 0) allocate (self%y(system%n), stat=status)
      if (status /= 0) then
         status = status_too_large
         return
      end if
      self%rtol = rtol
      if (size(atol) == 1) self%atol = atol(1)
      if (size(atol) /= 1) self%atol = atol
      self%counters = counters_t()
      call self%reserve(system, status)
   end subroutine prepare

   !> Set out from (t, y), in either direction. Algebraic entries are guesses: `self%y` gets consistent ones.
   recursive subroutine start(self, system, t, y, status, resume)
      class(stepper_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), value :: t
      real(wp), intent(in) :: y(:)  !! Not `self%y` itself, but `(self%y)` will do.
      integer, intent(out) :: status
      !> True within one sweep (a new control interval, an event): the step size, the Jacobian and the verdict on
      !> stiffness carry over, which is faster. By default the result does not depend on anything done before.
      logical, intent(in), optional :: resume

      status = status_bad_argument
      if (.not. allocated(self%y)) return
      if (size(y) /= size(self%y) .or. size(y) /= system%n) return
      self%resumed = .false.
      if (present(resume)) self%resumed = resume .and. self%counters%steps > 0
      self%t = t
      self%t_previous = t
      self%y = y
      self%given = y
      self%steps_since_start = 0
      status = status_not_finite
      if (.not. (is_finite(t) .and. all_finite(y))) return
      call self%update_weights()
      call self%begin(system, status)
      self%z(:, 0) = self%y
      self%degree = 0
   end subroutine start

   !> One step towards `t_stop`. The system is never evaluated beyond it, and the last step ends with t == t_stop
   !> exactly. `t_stop` may move on between steps, but the direction changes only with `start`.
   recursive subroutine step(self, system, t_stop, status)
      class(stepper_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), value :: t_stop
      integer, intent(out) :: status
      real(wp) :: t_before

      status = status_ok
      if (t_stop == self%t) return
      status = status_bad_argument
      if (t_stop /= t_stop) return
      if (self%steps_since_start > 0 .and. (t_stop > self%t .neqv. self%h > 0)) return
      status = status_integration_failed
      if (self%steps_since_start >= self%max_steps) return
      if (self%max_step < min(self%shortest_step(), abs(t_stop - self%t))) return
      t_before = self%t
      call self%take_step(system, t_stop, status)
      if (status /= status_ok) return
      self%t_previous = t_before
      self%steps_since_start = self%steps_since_start + 1
      self%counters%steps = self%counters%steps + 1
      call self%update_weights()
   end subroutine step

   !> Step until t == t_stop.
   recursive subroutine advance(self, system, t_stop, monitor, status)
      class(stepper_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), value :: t_stop
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status

      status = status_ok
      do while (self%t /= t_stop .and. status == status_ok)
         call self%step(system, t_stop, status)
         if (status == status_ok .and. mod(self%counters%steps, 4) == 0) call monitor%poll(status)
      end do
   end subroutine advance

   !> The first size(y) entries of the solution, and their slopes, at a time within the last step.
   pure subroutine interpolate(self, t, y, slope)
      class(stepper_t), intent(in) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(out) :: y(:)
      real(wp), contiguous, intent(out), optional :: slope(:)

      call evaluate_polynomial(self%z(:, 0:self%degree), t - self%t, self%h, y, slope)
   end subroutine interpolate

   !> The sum of z(:, j)*(offset/h)**j, and its derivative by `offset`.
   pure subroutine evaluate_polynomial(z, offset, h, y, slope)
      real(wp), contiguous, intent(in) :: z(:, 0:)
      real(wp), intent(in) :: offset, h
      real(wp), contiguous, intent(out) :: y(:)
      real(wp), contiguous, intent(out), optional :: slope(:)
      real(wp) :: s
      integer :: j, degree

      s = offset/h
      degree = size(z, 2) - 1
      y = z(:size(y), degree)
      do j = degree - 1, 0, -1
         y = y*s + z(:size(y), j)
      end do
      if (.not. present(slope)) return
      slope = 0
      do j = degree, 1, -1
         slope = slope*s + (j/h)*z(:size(slope), j)
      end do
   end subroutine evaluate_polynomial

   !> The system's `rhs`, counted and tested for NaN.
   recursive subroutine evaluate(self, system, t, y, f, status)
      class(stepper_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      self%counters%evaluations = self%counters%evaluations + 1
      call system%rhs(t, y, f, status)
      if (status == status_ok .and. .not. all(abs(f) <= huge(f))) status = status_not_finite
   end subroutine evaluate

   pure subroutine update_weights(self)
      class(stepper_t), intent(inout) :: self
      real(wp), parameter :: least_tolerance = 1e-100_wp  !! Keeps the squares in `norm` finite when atol is 0.

      self%weights = 1/max(self%atol + max(self%rtol, tightest_rtol)*abs(self%y), least_tolerance)
   end subroutine update_weights

   !> The root mean square of v in units of the tolerance.
   pure real(wp) function norm(self, v)
      class(stepper_t), intent(in) :: self
      real(wp), contiguous, intent(in) :: v(:)

      norm = sqrt(sum((v*self%weights)**2)/max(size(v), 1))
   end function norm

   !> A step below this is lost in the rounding of t.
   pure real(wp) function shortest_step(self)
      class(stepper_t), intent(in) :: self

      shortest_step = max(4*epsilon(self%t)*abs(self%t), 1e-200_wp)
   end function shortest_step

   !> Whether a failed step of this length leaves no shorter one to try.
   pure logical function is_shortest(self, h)
      class(stepper_t), intent(in) :: self
      real(wp), intent(in) :: h

      is_shortest = abs(h) - (1 + 4*epsilon(h))*self%min_step < 1.5_wp*self%shortest_step()
   end function is_shortest

   !> Save or load this type's share of the scalars that the next step needs.
   subroutine carry_position(self, store)
      class(stepper_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call store%carry(self%t)
      call store%carry(self%h)
      call store%carry(self%degree)
      call store%carry(self%steps_since_start)
   end subroutine carry_position

   !> Where a step of about `wanted` in size ends: within `max_step`, and with no sliver left before `t_stop`.
   pure real(wp) function fit_step(self, wanted, t_stop) result(t_new)
      class(stepper_t), intent(in) :: self
      real(wp), intent(in) :: wanted, t_stop
      real(wp) :: length, remaining

      length = max(min(abs(wanted), self%max_step), self%min_step, self%shortest_step())
      remaining = abs(t_stop - self%t)
      t_new = t_stop
      if (remaining <= max(length, min(1.05_wp*length, self%max_step))) return
      if (remaining < 1.25_wp*length) length = remaining/2
      t_new = self%t + sign(length, t_stop - self%t)
   end function fit_step

   !> The norm of y'' at the start, from one short Euler step; 0 if that step meets NaN.
   recursive subroutine probe_curvature(self, system, t_stop, curvature, status)
      class(stepper_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      real(wp), intent(out) :: curvature
      integer, intent(out) :: status
      real(wp) :: f(size(self%y)), length, speed, t_probe

      length = abs(t_stop - self%t)
      if (.not. is_finite(length)) length = max(1.0_wp, abs(self%t))
      length = 1e-3_wp*length
      speed = self%norm(self%initial_slope)
      if (speed > 0) length = min(length, max(1e-3_wp*self%norm(self%y), 1.0_wp)/speed)
      t_probe = self%fit_step(length, t_stop)
      call self%evaluate(system, t_probe, self%y + (t_probe - self%t)*self%initial_slope, f, status)
      curvature = 0
      if (status == status_ok) curvature = self%norm(f - self%initial_slope)/abs(t_probe - self%t)
      if (status == status_not_finite) status = status_ok
   end subroutine probe_curvature

   !> Steps for a difference Jacobian at y, where a step of the integration moves it by `change`.
   pure function difference_steps(self, y, change) result(steps)
      class(stepper_t), intent(in) :: self
      real(wp), intent(in) :: y(:), change(:)
      real(wp) :: steps(size(y))

      steps = sqrt(epsilon(y))*max(abs(y), abs(change), merge(self%atol, 1.0_wp, self%atol < left_out), 1e-100_wp)
   end function difference_steps
end module dynowrap_stepper
