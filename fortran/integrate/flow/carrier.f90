!> Carries the adjoints of all functionals back over a stretch with no jump in it.
module dynowrap_flow_carrier
   use dynowrap_flow_adjoint_system, only: adjoint_system_t
   use dynowrap_flow_motion, only: choose_stepper
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_dynamic_problem, only: plan_t, row_direct
   use dynowrap_flow_settings, only: flow_settings_t, sizes_or_ones
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok
   use dynowrap_stepper, only: stepper_t
   implicit none (type, external)
   private

   !> An adjoint that an integrand drives is measured against at least this share of its functional.
   real(wp), parameter :: least_share = 0.01_wp

   type, public :: carrier_t
      type(adjoint_system_t) :: system
      integer, allocatable :: integrand(:)  !! (0:n_constraints) That of each functional, or 0.
      logical, allocatable :: dynamic(:)    !! (0:n_constraints) Whether it has an adjoint.
      integer :: steps = 0, most_adjoints = 0
      class(stepper_t), allocatable, private :: stepper
      real(wp), private :: rtol = 0, atol = 0
      real(wp), allocatable, private :: state_size(:), input_size(:), row_size(:)
   contains
      procedure :: prepare, carry
   end type carrier_t
contains
   subroutine prepare(self, forward, plan, settings, status)
      class(carrier_t), intent(out) :: self
      type(forward_t), target, intent(inout) :: forward
      type(plan_t), intent(in) :: plan
      type(flow_settings_t), intent(in) :: settings
      integer, intent(out) :: status
      integer :: k

      associate (problem => forward%motion%problem, m => forward%motion%problem%n_constraints)
         self%system%motion => forward%motion
         self%system%history => forward%history
         self%system%inputs = size(plan%u, 1) + size(plan%p) + 2
         self%rtol = settings%adjoint_slack*settings%rtol
         self%atol = settings%adjoint_slack*settings%atol
         self%state_size = sizes_or_ones(settings%state_size, problem%n_states)
         self%input_size = [sizes_or_ones(settings%input_size, self%system%inputs - 2), &
                            spread(max(sum(plan%lengths)/size(plan%lengths), tiny(1.0_wp)), 1, 2)]
         allocate (self%integrand(0:m), self%dynamic(0:m), self%row_size(0:m))
         self%row_size(:) = sizes_or_ones(settings%row_size, m + 1)
         self%dynamic(:) = problem%row_kind /= row_direct
         self%integrand = 0
         self%integrand(problem%integrand_row) = [(k, k=1, size(problem%integrand_row))]
      end associate
      call choose_stepper(settings, self%stepper, status)
      if (status == status_ok) self%stepper%dense = .false.
   end subroutine prepare

   !> Take `adjoints` from `t_from` back to `t_to`, and add the integrals of dH/d(u, p, start, length) to `by_inputs`.
   recursive subroutine carry(self, t_from, t_to, adjoints, by_inputs, monitor, status)
      class(carrier_t), intent(inout) :: self
      real(wp), intent(in) :: t_from, t_to
      real(wp), intent(inout) :: adjoints(:, 0:), by_inputs(:, 0:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      integer, allocatable :: live(:), driven(:), direct(:), rows(:)
      real(wp), allocatable :: columns(:, :), integrals(:, :)
      integer :: i, n

      status = status_ok
      if (t_from - t_to <= self%system%motion%margin/8) return
      n = size(adjoints, 1)
      rows = [(i, i=0, ubound(adjoints, 2))]
      live = pack(rows, self%dynamic .and. (self%integrand /= 0 .or. any(adjoints /= 0, 1)))
      driven = pack(rows, self%dynamic .and. self%integrand /= 0)
      direct = pack(rows, .not. self%dynamic .and. self%integrand /= 0)
      self%most_adjoints = max(self%most_adjoints, size(live))
      if (size(live) + size(direct) == 0) return
      if (size(live) <= n + size(driven)) then
         rows = [live, direct]
         columns = adjoints(:, live)
         call integrate(self, t_from, t_to, rows, columns, integrals, monitor, status)
         if (status /= status_ok) return
         adjoints(:, live) = columns
         by_inputs(:, rows) = by_inputs(:, rows) + integrals
         return
      end if
      ! The equations are linear, so n unit vectors stand for any number of functionals.
      rows = [driven, direct]
      allocate (columns(n, n + size(driven)), source=0.0_wp)
      do i = 1, n
         columns(i, i) = 1
      end do
      call integrate(self, t_from, t_to, [spread(-1, 1, n), rows], columns, integrals, monitor, status)
      if (status /= status_ok) return
      by_inputs(:, live) = by_inputs(:, live) + matmul(integrals(:, :n), adjoints(:, live))
      by_inputs(:, rows) = by_inputs(:, rows) + integrals(:, n + 1:)
      adjoints(:, live) = matmul(columns(:, :n), adjoints(:, live))
      adjoints(:, driven) = adjoints(:, driven) + columns(:, n + 1:)
   end subroutine carry

   recursive subroutine integrate(self, t_from, t_to, rows, columns, integrals, monitor, status)
      type(carrier_t), intent(inout) :: self
      real(wp), intent(in) :: t_from, t_to
      integer, intent(in) :: rows(:)  !! The functional of each column; -1 for none.
      real(wp), intent(inout) :: columns(:, :)
      real(wp), allocatable, intent(out) :: integrals(:, :)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp), allocatable :: y(:)
      logical :: same_shape
      integer :: steps_before

      status = status_ok
      associate (system => self%system, stepper => self%stepper, quadratures => self%system%inputs*size(rows))
         system%integrand = merge(self%integrand(max(rows, 0)), 0, rows >= 0)
         same_shape = system%copies == size(columns, 2) .and. system%n == size(columns) + quadratures
         if (.not. same_shape) then
            call system%set_shape(size(columns, 1), status, copies=size(columns, 2), quadratures=quadratures)
            if (status == status_ok) call stepper%prepare(system, self%rtol, [self%atol], status)
            if (status /= status_ok) return
         end if
         call set_tolerances(self, rows, columns)
         stepper%max_step = system%motion%longest_step()
         steps_before = stepper%counters%steps
         allocate (y(system%n), source=0.0_wp)
         y(:size(columns)) = reshape(columns, [size(columns)])
         call stepper%start(system, t_from, y, status, resume=same_shape)
         if (status == status_ok) call stepper%advance(system, t_to, monitor, status)
         self%steps = self%steps + stepper%counters%steps - steps_before
         columns = reshape(stepper%y(:size(columns)), shape(columns))
         integrals = reshape(stepper%y(size(columns) + 1:), [system%inputs, size(rows)])
      end associate
   end subroutine integrate

   !> Each column is measured by the change in its functional that typical changes in the states would make.
   pure subroutine set_tolerances(self, rows, columns)
      type(carrier_t), intent(inout) :: self
      integer, intent(in) :: rows(:)
      real(wp), intent(in) :: columns(:, :)
      real(wp) :: change
      integer :: k, first

      do k = 1, size(rows)
         change = 0
         if (self%system%integrand(k) /= 0) change = least_share*self%row_size(rows(k))
         if (k <= size(columns, 2)) then
            change = max(change, maxval(abs(columns(:, k))*self%state_size))
            first = (k - 1)*size(columns, 1)
            self%stepper%atol(first + 1:first + size(columns, 1)) = self%atol*change/self%state_size
         end if
         first = size(columns) + (k - 1)*self%system%inputs
         self%stepper%atol(first + 1:first + self%system%inputs) = self%atol*change/self%input_size
      end do
   end subroutine set_tolerances
end module dynowrap_flow_carrier
