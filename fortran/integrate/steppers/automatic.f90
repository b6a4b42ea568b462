!> A stepper that chooses for itself: Runge-Kutta, BDF while the system is stiff, DDASSL if it is algebraic.
module dynowrap_automatic
   use dynowrap_ddassl, only: ddassl_t
   use dynowrap_kinds, only: wp
   use dynowrap_runge_kutta, only: runge_kutta_t
   use dynowrap_status, only: status_ok, status_integration_failed, status_too_large
   use dynowrap_stepper, only: stepper_t, counters_t
   use dynowrap_system, only: system_t, largest_block
   use dynowrap_vode, only: vode_t, family_bdf
   implicit none (type, external)
   private

   integer, parameter :: explicit_steps_worth_bdf = 12  !! About what it costs BDF to work up from order 1.

   type, extends(stepper_t), public :: automatic_t
      logical :: stiff = .false.  !! Whether the implicit stepper is the one in use.
      type(runge_kutta_t), private :: explicit
      class(stepper_t), allocatable, private :: implicit
      logical, private :: algebraic = .false.
      logical, private :: implicit_has_run = .false.  !! In this sweep.
      integer, private :: doubts = 0, patience = 0
   contains
      procedure :: reserve
      procedure :: begin
      procedure :: take_step
   end type automatic_t
contains
   subroutine reserve(self, system, status)
      class(automatic_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      integer, intent(out) :: status

      self%algebraic = system%algebraic > 0 .or. system%fully_implicit
      if (allocated(self%implicit)) deallocate (self%implicit)
      if (self%algebraic) then
         call prepare_implicit(self, system, status)
      else
         call self%explicit%prepare(system, self%rtol, self%atol, status)
      end if
   end subroutine reserve

   !> Put off until it is needed, which for most systems is never.
   subroutine prepare_implicit(self, system, status)
      class(automatic_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      integer, intent(out) :: status

      if (self%algebraic) then
         allocate (ddassl_t :: self%implicit, stat=status)
      else
         allocate (vode_t :: self%implicit, stat=status)
      end if
      if (status /= 0) then
         status = status_too_large
         return
      end if
      select type (stepper => self%implicit)
      type is (vode_t)
         stepper%family = family_bdf
      end select
      call self%implicit%prepare(system, self%rtol, self%atol, status)
      if (status /= status_ok) deallocate (self%implicit)
   end subroutine prepare_implicit

   recursive subroutine begin(self, system, status)
      class(automatic_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status

      if (.not. self%resumed) then
         self%stiff = self%algebraic
         self%implicit_has_run = .false.
         self%doubts = 0
         self%patience = 3
      end if
      call start_inner(self, system, self%resumed, status)
   end subroutine begin

   recursive subroutine start_inner(self, system, resume, status)
      class(automatic_t), target, intent(inout) :: self
      class(system_t), intent(inout) :: system
      logical, value :: resume
      integer, intent(out) :: status
      class(stepper_t), pointer :: inner

      status = status_ok
      if (self%stiff .and. .not. allocated(self%implicit)) call prepare_implicit(self, system, status)
      if (status /= status_ok) return
      inner => configured(self)
      if (self%stiff) then
         resume = resume .and. self%implicit_has_run
         self%implicit_has_run = .true.
      end if
      call inner%start(system, self%t, self%y, status, resume)
      self%y(:) = inner%y
      if (self%steps_since_start == 0) self%initial_slope(:) = inner%initial_slope
      call add_up_counters(self)
   end subroutine start_inner

   !> The stepper in use, with this one's options.
   function configured(self) result(inner)
      class(automatic_t), target, intent(inout) :: self
      class(stepper_t), pointer :: inner

      inner => self%explicit
      if (self%stiff) inner => self%implicit
      inner%rtol = self%rtol
      inner%atol(:) = self%atol
      inner%max_step = self%max_step
      inner%first_step = merge(self%first_step, 0.0_wp, self%steps_since_start == 0)
      inner%max_steps = self%max_steps
      inner%dense = self%dense
      inner%dense_from = self%dense_from
      inner%shortcut = merge(0.0_wp, self%shortcut, self%implicit_has_run)  ! Then a degree below 6 means BDF.
   end function configured

   recursive subroutine take_step(self, system, t_stop, status)
      class(automatic_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      integer, intent(out) :: status

      status = status_ok
      if (should_change(self, system, t_stop)) call change(self, system, status)
      if (status == status_ok) call step_inner(self, system, t_stop, status)
      if (status /= status_integration_failed .or. self%stiff .or. system%block > largest_block) return
      ! The stability limit may lie below the shortest step.
      call change(self, system, status)
      if (status == status_ok) call step_inner(self, system, t_stop, status)
   end subroutine take_step

   recursive subroutine step_inner(self, system, t_stop, status)
      class(automatic_t), target, intent(inout) :: self
      class(system_t), intent(inout) :: system
      real(wp), intent(in) :: t_stop
      integer, intent(out) :: status
      class(stepper_t), pointer :: inner

      inner => configured(self)
      call inner%step(system, t_stop, status)
      call add_up_counters(self)
      if (status /= status_ok) return
      self%t = inner%t
      self%h = inner%h
      self%y(:) = inner%y
      if (self%algebraic .and. self%steps_since_start == 0) self%initial_slope(:) = inner%initial_slope
      if (.not. self%stiff) self%doubts = min(max(self%doubts + merge(2, -1, self%explicit%held_back), 0), 100)
      if (.not. self%dense .or. self%t < self%dense_from) return
      self%degree = inner%degree
      self%z(:, 0:self%degree) = inner%z(:, 0:self%degree)
   end subroutine step_inner

   logical function should_change(self, system, t_stop)
      class(automatic_t), intent(inout) :: self
      class(system_t), intent(in) :: system
      real(wp), intent(in) :: t_stop
      integer :: steps

      should_change = .false.
      if (self%algebraic .or. system%block > largest_block) return
      if (.not. self%stiff) then
         if (self%doubts < min(2*self%patience, 100) .or. .not. self%explicit%held_back) return
         should_change = abs(t_stop - self%t) > explicit_steps_worth_bdf*self%explicit%wanted
         return
      end if
      steps = self%implicit%steps_since_start
      if (steps < 20 .or. mod(steps, 10) /= 0) return
      ! An explicit step costs about as much as six implicit ones. The transient after a restart is no evidence.
      if (self%resumed .and. self%steps_since_start < 100) return
      self%doubts = merge(self%doubts + 1, 0, system%jacobian_size()*abs(self%h) < 0.3_wp)
      should_change = self%doubts >= self%patience
      if (should_change) self%patience = self%patience + 1
   end function should_change

   recursive subroutine change(self, system, status)
      class(automatic_t), intent(inout) :: self
      class(system_t), intent(inout) :: system
      integer, intent(out) :: status

      self%stiff = .not. self%stiff
      self%doubts = 0
      call start_inner(self, system, .false., status)
   end subroutine change

   !> All but `steps`, which the base type counts.
   pure subroutine add_up_counters(self)
      class(automatic_t), intent(inout) :: self
      type(counters_t) :: total

      if (allocated(self%implicit)) total = self%implicit%counters
      if (.not. self%algebraic) then
         total%rejected = total%rejected + self%explicit%counters%rejected
         total%evaluations = total%evaluations + self%explicit%counters%evaluations
      end if
      total%steps = self%counters%steps
      self%counters = total
   end subroutine add_up_counters
end module dynowrap_automatic
