!> The backward sweep: the gradients of all functionals, with the jumps of the adjoints and the terms for times.
module dynowrap_flow_backward
   use dynowrap_flow_carrier, only: carrier_t
   use dynowrap_flow_crossing, only: crossing_matrix, nudge_at
   use dynowrap_flow_forward, only: forward_t
   use dynowrap_flow_history, only: leg_t
   use dynowrap_dynamic_problem, only: partials_t, plan_t
   use dynowrap_flow_settings, only: flow_counters_t, flow_settings_t
   use dynowrap_kinds, only: wp
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private
   public :: sweep_back

   !> Each array has a column for each functional.
   type :: sweep_t
      type(forward_t), pointer :: forward => null()
      type(carrier_t) :: carrier
      type(partials_t) :: partials  !! `direct` grows into the whole gradient.
      integer, allocatable :: first_term(:), next_term(:)  !! The terms of `partials` at each mark, as linked lists.
      real(wp), allocatable :: adjoints(:, :)
      real(wp), allocatable :: by_inputs(:, :)  !! By this interval's u, p, start and length.
      real(wp), allocatable :: by_shift(:)      !! By moving all later intervals.
      integer :: start = 0, length = 0          !! Rows of `by_inputs`.
      logical :: timed = .false.
   end type sweep_t
contains
   !> The gradients by the plan's unknowns, right after a forward pass on it. Those by the lengths need `timed`.
   recursive subroutine sweep_back(forward, plan, timed, settings, counters, monitor, gradients, status)
      type(forward_t), target, intent(inout) :: forward
      type(plan_t), intent(in) :: plan
      logical, intent(in) :: timed
      type(flow_settings_t), intent(in) :: settings
      type(flow_counters_t), intent(inout) :: counters
      class(monitor_t), intent(inout) :: monitor
      real(wp), allocatable, intent(out) :: gradients(:, :)
      integer, intent(out) :: status
      type(sweep_t) :: sweep
      integer :: j, leg

      counters%backward_sweeps = counters%backward_sweeps + 1
      sweep%forward => forward
      sweep%timed = timed .and. .not. forward%motion%problem%discrete
      call prepare(sweep, plan, settings, status)
      leg = forward%history%n_legs
      do j = size(plan%lengths), 1, -1
         if (status == status_ok .and. settings%reintegrate) then
            call forward%repeat_interval(plan, j, counters, monitor, status)
            leg = forward%history%n_legs
         end if
         if (status == status_ok) call monitor%poll(status)
         if (status /= status_ok) exit
         call cross_interval(sweep, plan, j, leg, monitor, status)
      end do
      counters%backward_steps = counters%backward_steps + sweep%carrier%steps
      counters%adjoints = max(counters%adjoints, sweep%carrier%most_adjoints)
      if (status /= status_ok) return
      call move_alloc(sweep%partials%direct, gradients)
      if (.not. all(abs(gradients) <= huge(1.0_wp))) status = status_not_finite
   end subroutine sweep_back

   recursive subroutine prepare(self, plan, settings, status)
      type(sweep_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(flow_settings_t), intent(in) :: settings
      integer, intent(out) :: status
      integer :: k

      self%start = size(plan%u, 1) + size(plan%p) + 1
      self%length = self%start + 1
      associate (problem => self%forward%motion%problem, m => self%forward%motion%problem%n_constraints)
         allocate (self%partials%direct(plan%p_offset() + size(plan%p), 0:m), self%adjoints(problem%n_states, 0:m), &
                   self%by_inputs(self%length, 0:m), self%by_shift(0:m), source=0.0_wp, stat=status)
         if (status /= 0) status = status_too_large
         if (status == status_ok) call self%carrier%prepare(self%forward, plan, settings, status)
         if (status == status_ok) call problem%point_partials(plan, self%forward%samples, self%partials, status)
         if (status /= status_ok) return
         allocate (self%first_term(size(problem%marks)), self%next_term(self%partials%count), source=0)
      end associate
      do k = 1, self%partials%count
         if (.not. self%carrier%dynamic(self%partials%row(k))) cycle
         self%next_term(k) = self%first_term(self%partials%mark(k))
         self%first_term(self%partials%mark(k)) = k
      end do
   end subroutine prepare

   recursive subroutine cross_interval(self, plan, interval, leg, monitor, status)
      type(sweep_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: interval
      integer, intent(inout) :: leg  !! The interval's last; then that of the interval before.
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: hamiltonian(size(self%by_shift))

      call self%forward%motion%enter_interval(plan, interval, self%forward%samples%grid(interval - 1))
      self%by_inputs = 0
      associate (legs => self%forward%history%legs)
         if (self%timed) then
            call evaluate_hamiltonian(self, legs(leg), legs(leg)%last, hamiltonian, status)
            if (status /= status_ok) return
            self%by_inputs(self%start, :) = hamiltonian
            self%by_inputs(self%length, :) = hamiltonian
         end if
         do
            call cross_leg(self, legs(leg), monitor, status)
            leg = leg - 1
            if (status /= status_ok) return
            if (leg == 0) exit
            if (legs(leg)%interval /= interval) exit
            if (legs(leg)%event /= 0) call cross_event(self, legs(leg), legs(leg + 1), status)
            if (status /= status_ok) return
         end do
         if (self%timed) then
            call evaluate_hamiltonian(self, legs(leg + 1), legs(leg + 1)%first, hamiltonian, status)
            if (status /= status_ok) return
            self%by_inputs(self%start, :) = self%by_inputs(self%start, :) - hamiltonian
         end if
      end associate
      if (self%forward%motion%problem%starts_afresh(interval)) call absorb_initial_state(self, plan, status)
      if (status == status_ok) call collect(self, plan, interval)
   end subroutine cross_interval

   !> Add what the interval gave to the gradients. A longer interval moves the start of every later one.
   subroutine collect(self, plan, interval)
      type(sweep_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer, intent(in) :: interval

      associate (gradients => self%partials%direct, m => size(plan%u, 1), u => plan%u_offset(interval), &
                 p => plan%p_offset())
         gradients(u + 1:u + m, :) = gradients(u + 1:u + m, :) + self%by_inputs(:m, :)
         gradients(p + 1:, :) = gradients(p + 1:, :) + self%by_inputs(m + 1:self%start - 1, :)
         gradients(interval, :) = gradients(interval, :) + self%by_inputs(self%length, :) + self%by_shift
      end associate
      self%by_shift(:) = self%by_shift + self%by_inputs(self%start, :)
   end subroutine collect

   recursive subroutine cross_leg(self, leg, monitor, status)
      type(sweep_t), intent(inout) :: self
      type(leg_t), intent(in) :: leg
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: t
      integer :: k

      call self%carrier%system%enter_leg(leg)
      t = self%forward%history%t(leg%last)
      do k = leg%last_mark, leg%first_mark, -1
         associate (mark => self%forward%order(k))
            if (self%first_term(mark) == 0) cycle
            call go_back(self, leg, t, self%forward%samples%t(mark), monitor, status)
            if (status == status_ok) call jump_at_mark(self, mark, status)
            if (status /= status_ok) return
         end associate
      end do
      call go_back(self, leg, t, self%forward%history%t(leg%first), monitor, status)
   end subroutine cross_leg

   recursive subroutine go_back(self, leg, t, t_to, monitor, status)
      type(sweep_t), intent(inout) :: self
      type(leg_t), intent(in) :: leg
      real(wp), intent(inout) :: t
      real(wp), intent(in) :: t_to
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status

      status = status_ok
      if (t_to >= t) return
      if (self%forward%motion%problem%discrete) then
         call undo_map(self, leg, status)
      else
         call self%carrier%carry(t, t_to, self%adjoints, self%by_inputs, monitor, status)
      end if
      t = t_to
   end subroutine go_back

   recursive subroutine undo_map(self, leg, status)
      type(sweep_t), intent(inout) :: self
      type(leg_t), intent(in) :: leg
      integer, intent(out) :: status

      associate (motion => self%forward%motion)
         motion%x = self%forward%history%x(:, leg%first)
         call motion%linearise_at(motion%stage%start, .false., status)
         if (status == status_ok) call pull_through(self, motion%matrix)
      end associate
   end subroutine undo_map

   !> Take the adjoints to the near side of a map, given the derivatives of its states and then of any integrals' gain.
   subroutine pull_through(self, matrix)
      type(sweep_t), intent(inout) :: self
      real(wp), intent(in) :: matrix(:, :)

      associate (n => size(self%adjoints, 1), rows => self%forward%motion%problem%integrand_row)
         self%by_inputs(:, :) = self%by_inputs + matmul(transpose(matrix(:n, n + 1:n + self%length)), self%adjoints)
         self%adjoints(:, :) = matmul(transpose(matrix(:n, :n)), self%adjoints)
         if (size(matrix, 1) == n) return
         self%adjoints(:, rows) = self%adjoints(:, rows) + transpose(matrix(n + 1:, :n))
         self%by_inputs(:, rows) = self%by_inputs(:, rows) + transpose(matrix(n + 1:, n + 1:n + self%length))
      end associate
   end subroutine pull_through

   recursive subroutine absorb_initial_state(self, plan, status)
      type(sweep_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :)

      associate (motion => self%forward%motion, n => size(self%adjoints, 1))
         allocate (matrix(n, plan%columns(n)), source=0.0_wp)
         call motion%problem%initial_jacobian(motion%stage, matrix, status)
      end associate
      if (status == status_ok) call pull_through(self, matrix)
   end subroutine absorb_initial_state

   !> A mark that moves with its interval also slides along the trajectory.
   recursive subroutine jump_at_mark(self, mark, status)
      type(sweep_t), intent(inout) :: self
      integer, intent(in) :: mark
      integer, intent(out) :: status
      real(wp) :: rates(self%forward%motion%outputs), drift
      integer :: term

      status = status_ok
      rates = 0
      associate (samples => self%forward%samples)
         if (self%timed .and. samples%moves(mark)) then
            call self%forward%motion%rates_at(samples%t(mark), samples%x(:, mark), rates, status)
            if (status /= status_ok) return
         end if
         term = self%first_term(mark)
         do while (term /= 0)
            associate (row => self%partials%row(term), by_state => self%partials%by_state(:, term))
               self%adjoints(:, row) = self%adjoints(:, row) + by_state
               drift = dot_product(by_state, rates(:size(by_state)))
               self%by_inputs(self%start, row) = self%by_inputs(self%start, row) + drift
               self%by_inputs(self%length, row) = self%by_inputs(self%length, row) + samples%fraction(mark)*drift
            end associate
            term = self%next_term(term)
         end do
      end associate
   end subroutine jump_at_mark

   !> H of every functional at a knot of a leg.
   recursive subroutine evaluate_hamiltonian(self, leg, knot, hamiltonian, status)
      type(sweep_t), intent(inout) :: self
      type(leg_t), intent(in) :: leg
      integer, intent(in) :: knot
      real(wp), intent(out) :: hamiltonian(0:)
      integer, intent(out) :: status
      real(wp) :: rates(self%forward%motion%outputs)

      call self%carrier%system%enter_leg(leg)
      associate (history => self%forward%history, rows => self%forward%motion%problem%integrand_row, &
                 n => size(self%adjoints, 1))
         call self%forward%motion%rates_at(history%t(knot), history%x(:, knot), rates, status)
         if (status /= status_ok) return
         hamiltonian = matmul(rates(:n), self%adjoints)
         hamiltonian(rows) = hamiltonian(rows) + rates(n + 1:)
      end associate
   end subroutine evaluate_hamiltonian

   recursive subroutine cross_event(self, before, after, status)
      type(sweep_t), intent(inout) :: self
      type(leg_t), intent(in) :: before, after
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :)
      real(wp) :: approaching(size(self%forward%x)), nudge

      associate (history => self%forward%history, start => self%forward%history%t(before%first), &
                 t => self%forward%history%t(before%last))
         nudge = nudge_at(start, t)
         call history%state_at(before, max(t - nudge, start), approaching)
         call self%forward%motion%enter_leg(start, history%t(after%last))
         call crossing_matrix(self%forward%motion, before%event, t, nudge, approaching, history%x(:, before%last), &
                              history%x(:, after%first), matrix, status)
      end associate
      if (status == status_ok) call pull_through(self, matrix)
   end subroutine cross_event
end module dynowrap_flow_backward
