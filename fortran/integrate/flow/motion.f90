!> The problem on one leg, in the forms that the steppers and the event locator take.
module dynowrap_flow_motion
   use dynowrap_dynamic_problem, only: dynamic_problem_t, plan_t, rounding_margin, row_careful, stage_t
   use dynowrap_flow_settings, only: flow_settings_t, integrator_ddassl, integrator_vode
   use dynowrap_integrators, only: method_automatic, method_ddassl, method_vode, new_stepper
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_not_finite, must_unwind
   use dynowrap_stepper, only: stepper_t
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private
   public :: choose_stepper

   integer, parameter :: careful_steps = 50  !! The fewest on an interval, with a `row_careful` functional.
   integer, parameter :: many_equations = 1000  !! With more, a few steps would outlast the user's patience.

   !> y is the jet of the differential states, column after column, and then that of the integrals.
   type, extends(system_t), public :: motion_t
      class(dynamic_problem_t), pointer :: problem => null()
      class(monitor_t), pointer :: monitor => null()  !! Needed with sensitivities only.
      type(stage_t) :: stage
      integer :: outputs = 0                !! Differential states and integrands.
      real(wp) :: max_step = huge(1.0_wp)
      real(wp) :: margin = 0                !! The `rounding_margin` at the leg's end.
      real(wp) :: earliest = -huge(1.0_wp), latest = huge(1.0_wp)  !! The model is evaluated between these.
      real(wp) :: t_settled = 0
      real(wp), allocatable :: x(:)         !! The latest point, with its algebraic values.
      real(wp), allocatable :: anchor(:)    !! The same at the last accepted step.
      real(wp), allocatable :: matrix(:, :)
      integer :: n_rates = 0, n_jacobians = 0
   contains
      procedure :: rhs, jacobian
      procedure :: attach, enter_interval, enter_leg, inside, complete, rates_at, linearise_at, longest_step, columns
   end type motion_t
contains
   subroutine choose_stepper(settings, stepper, status)
      type(flow_settings_t), intent(in) :: settings
      class(stepper_t), allocatable, intent(out) :: stepper
      integer, intent(out) :: status

      select case (settings%integrator)
      case (integrator_vode)
         call new_stepper(method_vode, stepper, status)
      case (integrator_ddassl)
         call new_stepper(method_ddassl, stepper, status)
      case default
         call new_stepper(method_automatic, stepper, status)
      end select
      if (status /= status_ok) return
      stepper%max_steps = settings%max_steps
      stepper%shortcut = settings%shortcut
   end subroutine choose_stepper

   subroutine attach(self, problem, plan, status)
      class(motion_t), intent(inout) :: self
      class(dynamic_problem_t), target, intent(inout) :: problem
      type(plan_t), intent(in) :: plan
      integer, intent(out) :: status

      self%problem => problem
      self%outputs = problem%n_states + size(problem%integrand_row)
      self%x = spread(0.0_wp, 1, problem%n_states + problem%n_algebraic)
      self%anchor = self%x
      associate (width => 1 + plan%derivatives())
         call self%set_shape(problem%n_states, status, copies=width, quadratures=width*size(problem%integrand_row))
      end associate
      if (allocated(self%matrix)) then
         if (any(shape(self%matrix) /= [self%outputs, plan%columns(problem%n_states)])) deallocate (self%matrix)
      end if
   end subroutine attach

   subroutine enter_interval(self, plan, interval, start)
      class(motion_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: interval
      real(wp), intent(in) :: start

      call plan%enter(interval, start, self%stage)
   end subroutine enter_interval

   !> Evaluations stay just inside the leg, so that a model that jumps at either end shows the leg's own side.
   subroutine enter_leg(self, start, finish)
      class(motion_t), intent(inout) :: self
      real(wp), intent(in) :: start, finish
      real(wp) :: margins(2)

      margins = rounding_margin(self%problem%t0, [start, finish])
      self%margin = margins(2)
      margins = merge(0.0_wp, min(2*margins, (finish - start)/2), self%problem%discrete)
      self%earliest = merge(start, start + margins(1), start == self%problem%t0)
      self%latest = finish - margins(2)
   end subroutine enter_leg

   pure real(wp) function inside(self, t)
      class(motion_t), intent(in) :: self
      real(wp), intent(in) :: t

      inside = min(max(t, self%earliest), self%latest)
   end function inside

   pure real(wp) function longest_step(self)
      class(motion_t), intent(in) :: self

      longest_step = self%max_step
      if (any(self%problem%row_kind == row_careful)) longest_step = min(longest_step, self%stage%length/careful_steps)
   end function longest_step

   !> Of the derivatives of a function of an instant.
   pure integer function columns(self)
      class(motion_t), intent(in) :: self

      columns = self%block + size(self%stage%u) + size(self%stage%p) + 3
   end function columns

   !> Make `self%x` the point with the states y and the algebraic values that go with them.
   recursive subroutine complete(self, t, y, status)
      class(motion_t), intent(inout) :: self
      real(wp), intent(in) :: t, y(:)
      integer, intent(out) :: status

      status = status_ok
      if (self%problem%n_algebraic > 0 .and. t < self%t_settled) self%x = self%anchor  ! A step was taken back.
      self%x(:self%block) = y(:self%block)
      if (self%problem%n_algebraic == 0) return
      self%t_settled = t
      call self%problem%settle(self%stage, self%inside(t), self%x, status)
      if (status == status_ok .or. must_unwind(status)) return
      self%x = self%anchor
      status = status_not_finite
   end subroutine complete

   !> f and the integrands at a point whose algebraic values are consistent.
   recursive subroutine rates_at(self, t, x, rates, status)
      class(motion_t), intent(inout) :: self
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(out) :: rates(:)
      integer, intent(out) :: status

      self%n_rates = self%n_rates + 1
      call self%problem%rates(self%stage, self%inside(t), x, rates, status)
      if (status == status_ok .and. .not. all_finite(rates)) status = status_not_finite
   end subroutine rates_at

   !> Their derivatives at `self%x`, into `self%matrix`.
   recursive subroutine linearise_at(self, t, states_only, status)
      class(motion_t), intent(inout) :: self
      real(wp), intent(in) :: t
      logical, intent(in) :: states_only
      integer, intent(out) :: status

      if (.not. allocated(self%matrix)) allocate (self%matrix(self%outputs, self%columns()))
      self%n_jacobians = self%n_jacobians + 1
      self%matrix = 0
      call self%problem%rate_jacobian(self%stage, self%inside(t), self%x, states_only, self%matrix, status)
   end subroutine linearise_at

   recursive subroutine rhs(self, t, y, f, status)
      class(motion_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:)
      real(wp), contiguous, intent(out) :: f(:)
      integer, intent(out) :: status

      call self%complete(t, y, status)
      if (status /= status_ok) return
      if (self%copies == 1) then
         call self%rates_at(t, self%x, f, status)
         return
      end if
      associate (jets => self%block*self%copies)
         call self%problem%push_rates(self%stage, self%inside(t), self%x, y(self%block + 1:jets), f(:jets), &
                                      f(jets + 1:), status)
      end associate
      if (status == status_ok .and. (self%problem%costly .or. self%n > many_equations)) call self%monitor%poll(status)
   end subroutine rhs

   recursive subroutine jacobian(self, t, y, f, matrix, status)
      class(motion_t), intent(inout) :: self
      real(wp), intent(in) :: t
      real(wp), contiguous, intent(in) :: y(:), f(:)
      real(wp), contiguous, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      associate (unused => f)
      end associate
      call self%complete(t, y, status)
      if (status == status_ok) call self%linearise_at(t, .true., status)
      if (status == status_ok) matrix = self%matrix(:self%block, :self%block)
   end subroutine jacobian
end module dynowrap_flow_motion
