!> A `Problem` of the Python interface as the DYNO core's dynamic problem.
module dynowrap_formulated
   use dynowrap_instant, only: instant_t
   use dynowrap_dynamic_problem, only: dynamic_problem_t, partials_t, plan_t, samples_t, stage_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   !> Entries `weight*source(index)` that add to the functionals `row`.
   type, public :: terms_t
      integer, allocatable :: row(:), index(:)
      real(wp), allocatable :: weight(:)
   end type terms_t

   !> Functions are numbers in `instant%functions`, with 0 for none. The free initial states follow the parameters in
   !> the plan's p; the states that start a lifted interval follow the controls' coefficients in its u.
   type, extends(dynamic_problem_t), public :: formulated_t
      type(instant_t) :: instant
      real(wp), allocatable :: x0(:)
      integer, allocatable :: free_x0(:)
      integer :: initial = 0
      integer, allocatable :: integrands(:)  !! Each output of each is one integrand.
      real(wp) :: cost_sign = 1
      integer, allocatable :: event_conditions(:), event_jumps(:)
      type(terms_t) :: linear  !! Of the plan's unknowns.
      !> Of the outputs of each mark's function, or of the states if it has none. Those of mark k end at last_term(k).
      type(terms_t) :: sampled
      integer, allocatable :: mark_function(:), last_term(:)
      logical, allocatable :: one_sided(:)   !! Marks that, at an interval's end, take the model's limit from within.
   contains
      procedure :: rates => evaluate_rates
      procedure :: initial_state, initial_jacobian, rate_jacobian, point_values, point_partials
      procedure :: settle, conditions, jump, event_jacobian
   end type formulated_t
contains
   recursive subroutine initial_state(self, stage, x, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(inout) :: x(:)
      integer, intent(out) :: status

      status = status_ok
      if (stage%index > 1) then
         x(:self%n_states) = stage%u(size(self%instant%nodes) + 1:)
         return
      end if
      call self%instant%forget()
      x = self%x0
      x(self%free_x0) = stage%p(self%instant%n_p + 1:)
      if (self%initial == 0) return
      call self%instant%move_to(stage, stage%start, x)
      call self%instant%evaluate(self%initial, status)
      x = self%instant%functions(self%initial)%y
   end subroutine initial_state

   recursive subroutine initial_jacobian(self, stage, matrix, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(inout) :: matrix(:, :)
      integer, intent(out) :: status
      integer :: i

      status = status_ok
      if (stage%index > 1) then
         do i = 1, self%n_states
            matrix(i, self%n_states + size(self%instant%nodes) + i) = 1
         end do
         return
      end if
      do i = 1, size(self%free_x0)
         matrix(self%free_x0(i), self%n_states + size(stage%u) + self%instant%n_p + i) = 1
      end do
      if (self%initial == 0) return
      call self%instant%move_to(stage, stage%start, self%x0)
      call self%instant%differentiate(self%initial, matrix, status)
   end subroutine initial_jacobian

   recursive subroutine evaluate_rates(self, stage, t, x, rates, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(out) :: rates(:)
      integer, intent(out) :: status
      integer :: k, last

      call self%instant%move_to(stage, t, x)
      call self%instant%evaluate(1, status)
      last = self%n_states
      rates(:last) = self%instant%functions(1)%y(:last)
      do k = 1, size(self%integrands)
         if (status /= status_ok) return
         call self%instant%evaluate(self%integrands(k), status)
         associate (y => self%instant%functions(self%integrands(k))%y)
            rates(last + 1:last + size(y)) = y
            if (k == 1 .and. self%integrand_row(1) == 0) rates(last + 1) = self%cost_sign*y(1)
            last = last + size(y)
         end associate
      end do
   end subroutine evaluate_rates

   recursive subroutine rate_jacobian(self, stage, t, x, states_only, matrix, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      logical, intent(in) :: states_only
      real(wp), intent(inout) :: matrix(:, :)
      integer, intent(out) :: status
      integer :: k, last

      last = self%n_states
      call self%instant%move_to(stage, t, x)
      call self%instant%follow_algebraic(status)
      if (status == status_ok) call self%instant%differentiate(1, matrix(:last, :), status)
      do k = 1, size(self%integrands)
         if (status /= status_ok .or. states_only) return
         associate (outputs => size(self%instant%functions(self%integrands(k))%y))
            call self%instant%differentiate(self%integrands(k), matrix(last + 1:last + outputs, :), status)
            if (k == 1 .and. self%integrand_row(1) == 0) matrix(last + 1, :) = self%cost_sign*matrix(last + 1, :)
            last = last + outputs
         end associate
      end do
   end subroutine rate_jacobian

   subroutine move_to_mark(self, plan, samples, mark)
      class(formulated_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      integer, intent(in) :: mark
      type(stage_t) :: stage
      real(wp) :: t

      stage%index = samples%interval(mark)
      stage%start = samples%grid(stage%index - 1)
      stage%length = plan%lengths(stage%index)
      stage%u = plan%u(:, stage%index)
      stage%p = plan%p
      t = samples%t(mark)
      if (self%one_sided(mark) .and. t > self%t0) then
         t = min(max(t, stage%start + 2*samples%margin), samples%grid(stage%index) - 2*samples%margin)
      end if
      call self%instant%move_to(stage, t, samples%x(:, mark))
   end subroutine move_to_mark

   recursive subroutine point_values(self, plan, samples, values, status)
      class(formulated_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      real(wp), intent(out) :: values(0:)
      integer, intent(out) :: status
      integer :: mark

      status = status_ok
      values = 0
      call add_terms(self%linear, 1, size(self%linear%row), plan%flat(), values)
      do mark = 1, size(self%marks)
         associate (k => self%mark_function(mark), first => self%last_term(mark - 1) + 1, last => self%last_term(mark))
            if (k == 0) then
               call add_terms(self%sampled, first, last, samples%x(:, mark), values)
               cycle
            end if
            call move_to_mark(self, plan, samples, mark)
            call self%instant%evaluate(k, status)
            if (status /= status_ok) return
            call add_terms(self%sampled, first, last, self%instant%functions(k)%y, values)
         end associate
      end do
   end subroutine point_values

   pure subroutine add_terms(terms, first, last, source, values)
      type(terms_t), intent(in) :: terms
      integer, intent(in) :: first, last
      real(wp), intent(in) :: source(:)
      real(wp), intent(inout) :: values(0:)
      integer :: k

      do k = first, last
         values(terms%row(k)) = values(terms%row(k)) + terms%weight(k)*source(terms%index(k))
      end do
   end subroutine add_terms

   recursive subroutine point_partials(self, plan, samples, partials, status)
      class(formulated_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      type(partials_t), intent(inout) :: partials
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :)
      integer :: k, mark

      status = status_ok
      do k = 1, size(self%linear%row)
         associate (entry => partials%direct(self%linear%index(k), self%linear%row(k)))
            entry = entry + self%linear%weight(k)
         end associate
      end do
      do mark = 1, size(self%marks)
         call differentiate_mark(self, plan, samples, mark, matrix, status)
         if (status /= status_ok) return
         do k = self%last_term(mark - 1) + 1, self%last_term(mark)
            call add_partials(plan, samples, mark, self%sampled%row(k), &
                              self%sampled%weight(k)*matrix(self%sampled%index(k), :), self%n_states, partials)
         end do
      end do
   end subroutine point_partials

   recursive subroutine differentiate_mark(self, plan, samples, mark, matrix, status)
      class(formulated_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      integer, intent(in) :: mark
      real(wp), allocatable, intent(out) :: matrix(:, :)
      integer, intent(out) :: status

      status = status_ok
      associate (k => self%mark_function(mark), n => self%n_states)
         if (k == 0) then
            matrix = identity(n, plan%columns(n))
            return
         end if
         allocate (matrix(size(self%instant%functions(k)%y), plan%columns(n)), source=0.0_wp)
         call move_to_mark(self, plan, samples, mark)
         call self%instant%follow_algebraic(status)
         if (status == status_ok) call self%instant%differentiate(k, matrix, status)
      end associate
   end subroutine differentiate_mark

   !> Hand over the derivatives of one term at a mark, which have the columns of an instant.
   pure subroutine add_partials(plan, samples, mark, row, slopes, n, partials)
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      integer, intent(in) :: mark, row, n
      real(wp), intent(in) :: slopes(:)
      type(partials_t), intent(inout) :: partials
      real(wp) :: by_time

      call partials%add_state(row, mark, slopes(:n))
      by_time = merge(slopes(size(slopes)), 0.0_wp, samples%moves(mark))
      associate (direct => partials%direct(:, row), j => samples%interval(mark), m => size(plan%u, 1), &
                 u => plan%u_offset(samples%interval(mark)), p => plan%p_offset(), t => size(slopes))
         direct(:j - 1) = direct(:j - 1) + slopes(t - 2) + by_time
         direct(j) = direct(j) + slopes(t - 1) + samples%fraction(mark)*by_time
         direct(u + 1:u + m) = direct(u + 1:u + m) + slopes(n + 1:n + m)
         direct(p + 1:) = direct(p + 1:) + slopes(n + m + 1:t - 3)
      end associate
   end subroutine add_partials

   pure function identity(rows, columns) result(matrix)
      integer, intent(in) :: rows, columns
      real(wp) :: matrix(rows, columns)
      integer :: i

      matrix = 0
      do i = 1, rows
         matrix(i, i) = 1
      end do
   end function identity

   recursive subroutine settle(self, stage, t, x, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: x(:)
      integer, intent(out) :: status

      call self%instant%move_to(stage, t, x)
      call self%instant%settle(status)
      if (status == status_ok) x = self%instant%point(2:1 + size(x))
   end subroutine settle

   recursive subroutine conditions(self, stage, t, x, values, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(out) :: values(:)
      integer, intent(out) :: status
      integer :: event

      status = status_ok
      call self%instant%move_to(stage, t, x)
      do event = 1, size(values)
         call self%instant%evaluate(self%event_conditions(event), status)
         if (status /= status_ok) return
         values(event) = self%instant%functions(self%event_conditions(event))%y(1)
      end do
   end subroutine conditions

   recursive subroutine jump(self, event, stage, t, x, status)
      class(formulated_t), intent(inout) :: self
      integer, intent(in) :: event
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t
      real(wp), intent(inout) :: x(:)
      integer, intent(out) :: status

      status = status_ok
      if (self%event_jumps(event) == 0) return
      call self%instant%move_to(stage, t, x)
      call self%instant%evaluate(self%event_jumps(event), status)
      if (status == status_ok) x = self%instant%functions(self%event_jumps(event))%y
   end subroutine jump

   recursive subroutine event_jacobian(self, event, stage, t, x, matrix, status)
      class(formulated_t), intent(inout) :: self
      integer, intent(in) :: event
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(inout) :: matrix(:, :)
      integer, intent(out) :: status

      associate (n => self%n_states)
         call self%instant%move_to(stage, t, x)
         call self%instant%follow_algebraic(status)
         if (status /= status_ok) return
         call self%instant%differentiate(self%event_conditions(event), matrix(n + 1:, :), status)
         if (self%event_jumps(event) == 0) then
            matrix(:n, :) = identity(n, size(matrix, 2))
         else if (status == status_ok) then
            call self%instant%differentiate(self%event_jumps(event), matrix(:n, :), status)
         end if
      end associate
   end subroutine event_jacobian
end module dynowrap_formulated
