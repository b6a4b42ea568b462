!> A description in the form that the flow integrates.
module dynowrap_formulated
   use dynowrap_description, only: constraint_integral, description_t, dynamics, start_t, unknowns_t
   use dynowrap_dynamic_problem, only: dynamic_problem_t, plan_t, row_dynamic, samples_t, stage_t
   use dynowrap_instant, only: instant_t
   use dynowrap_kinds, only: wp
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private
   public :: identity

   !> Call `describe` once, and `begin` for each start. Its functionals are the integrals alone: the running cost, and
   !> the user's rows in their order. Extensions add what is read at marks.
   !>
   !> The free initial states follow the parameters in the plan's p; the states that start a lifted interval follow
   !> the controls' coefficients in its u.
   type, extends(dynamic_problem_t), public :: formulated_t
      type(description_t), pointer :: description => null()
      type(instant_t) :: instant
      real(wp), allocatable :: x0(:)
      integer, allocatable :: free_x0(:)
      type(unknowns_t) :: p_limits
      integer, allocatable :: integrands(:)  !! Numbers of functions. Each output of each is one integrand.
      type(stage_t), private :: marked       !! That of the last mark which was pushed in this pass.
   contains
      procedure :: rates => evaluate_rates
      procedure :: describe, begin, initial_state, initial_jacobian, rate_jacobian
      procedure :: settle, conditions, jump, event_jacobian
      procedure :: push_initial, push_rates, push_at_mark, note_sizes, hidden_rates, hidden_conditions
   end type formulated_t
contains
   subroutine describe(self, description)
      class(formulated_t), intent(inout) :: self
      type(description_t), target, intent(in) :: description
      integer :: i, k

      self%description => description
      self%n_states = description%n_states
      self%n_algebraic = description%n_algebraic
      self%n_constraints = description%n_rows
      self%discrete = description%discrete
      self%costly = .not. description%is_exact()
      self%event_direction = description%events%direction
      self%integrands = pack([description%running_cost], description%running_cost /= 0)
      self%integrand_row = 0*self%integrands
      do k = 1, size(description%constraints)
         associate (rows => description%constraints(k))
            if (rows%kind /= constraint_integral) cycle
            self%integrands = [self%integrands, rows%function]
            self%integrand_row = [self%integrand_row, (rows%rows_before + i, i=1, size(rows%lower))]
         end associate
      end do
      do k = 0, size(self%integrands)
         i = dynamics
         if (k > 0) i = self%integrands(k)
         if (description%functions(i)%model%is_rough()) self%rough = .true.
         if (.not. description%functions(i)%model%exact) self%opaque = .true.
      end do
      do k = 1, size(description%events)
         i = description%events(k)%condition
         if (description%functions(i)%model%is_rough()) self%rough_conditions = .true.
         if (.not. description%functions(i)%model%exact) self%opaque_conditions = .true.
      end do
      allocate (self%marks(0))
      allocate (self%row_kind(0:description%n_rows), source=row_dynamic)
      call self%instant%prepare(description)
   end subroutine describe

   !> The plan of a start, with no interval lifted.
   subroutine begin(self, start, plan)
      class(formulated_t), intent(inout) :: self
      type(start_t), intent(in) :: start
      type(plan_t), intent(out) :: plan
      integer :: i

      self%t0 = start%grid(1)
      self%breakpoints = self%description%breakpoints
      self%x0 = start%x0%guess
      self%p_limits = start%p
      self%free_x0 = pack([(i, i=1, size(self%x0))], start%x0%lower < start%x0%upper)
      self%lifted = spread(.false., 1, size(start%lengths))
      plan%lengths = start%lengths
      plan%u = start%coefficients
      plan%p = [start%p%guess, self%x0(self%free_x0)]
      allocate (plan%seeds(size(plan%u, 1) + size(plan%p), 0))
   end subroutine begin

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
      self%marked%index = 0
      x = self%x0
      x(self%free_x0) = stage%p(self%instant%n_p + 1:)
      if (self%description%initial == 0) return
      call self%instant%move_to(stage, stage%start, x)
      call self%instant%evaluate(self%description%initial, status)
      x = self%instant%functions(self%description%initial)%y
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
      if (self%description%initial == 0) return
      call self%instant%move_to(stage, stage%start, self%x0)
      call self%instant%differentiate(self%description%initial, matrix, status)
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
            if (k == 1 .and. self%description%running_cost /= 0) rates(last + 1) = self%description%cost_sign*y(1)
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
            if (k == 1 .and. self%description%running_cost /= 0) then
               matrix(last + 1, :) = self%description%cost_sign*matrix(last + 1, :)
            end if
            last = last + outputs
         end associate
      end do
   end subroutine rate_jacobian

   recursive subroutine push_initial(self, stage, dx, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(out) :: dx(:, :)
      integer, intent(out) :: status

      status = status_ok
      if (stage%index > 1) then
         dx = stage%seeds(size(self%instant%nodes) + 1:size(stage%u), :)
         return
      end if
      dx = 0
      dx(self%free_x0, :) = stage%seeds(size(stage%u) + self%instant%n_p + 1:, :)
      if (self%description%initial == 0) return
      call self%instant%move_to(stage, stage%start, self%x0)
      call self%instant%move_jet(stage, status)
      if (status == status_ok) call self%instant%push(self%description%initial, status)
      if (status == status_ok) dx = self%instant%functions(self%description%initial)%jet(:self%n_states, 2:)
   end subroutine push_initial

   recursive subroutine push_rates(self, stage, t, x, dx, f, integrands, status)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:), dx(self%n_states, size(stage%seeds, 2))
      real(wp), intent(out) :: f(self%n_states, 1 + size(dx, 2)), integrands(size(self%integrand_row), size(f, 2))
      integer, intent(out) :: status
      integer :: k, last

      call self%instant%move_to(stage, t, x)
      call self%instant%push_into(1, stage, dx, self%n_states, f, status)
      if (status /= status_ok .or. size(self%integrands) == 0) return
      if (self%n_algebraic == 0) call self%instant%move_jet(stage, status, dx)
      last = 0
      do k = 1, size(self%integrands)
         call self%instant%push(self%integrands(k), status)
         if (status /= status_ok) return
         associate (jet => self%instant%functions(self%integrands(k))%jet)
            integrands(last + 1:last + size(jet, 1), :) = jet
            last = last + size(jet, 1)
         end associate
      end do
      if (self%description%running_cost /= 0) integrands(1, :) = self%description%cost_sign*integrands(1, :)
   end subroutine push_rates

   !> The jet of a function at a mark of the last pass or, for function 0, that of all the states.
   recursive subroutine push_at_mark(self, number, plan, samples, mark, jet, status)
      class(formulated_t), intent(inout) :: self
      integer, intent(in) :: number, mark
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      real(wp), contiguous, intent(out) :: jet(:, :)
      integer, intent(out) :: status

      associate (j => samples%interval(mark))
         if (j /= self%marked%index) call plan%enter(j, samples%grid(j - 1), self%marked)
      end associate
      call self%instant%move_to(self%marked, samples%t(mark), samples%x(:, mark))
      if (number == 0) then
         call self%instant%move_jet(self%marked, status, samples%dx(:, :, mark))
         if (status == status_ok) jet = self%instant%jet(2:1 + size(jet, 1), :)
      else
         call self%instant%push_into(number, self%marked, samples%dx(:, :, mark), size(jet, 1), jet, status)
      end if
   end subroutine push_at_mark

   !> Differences, and Newton's method for the algebraic states, need sizes. A state that began at zero and returns
   !> there needs differences as wide as it has been since.
   subroutine note_sizes(self, peak, x)
      class(formulated_t), intent(inout) :: self
      real(wp), intent(in) :: peak(:), x(:)
      real(wp), parameter :: share = 0.01_wp  ! Of the peak: wide enough for rounding, and still local after a decay.
      integer :: k

      if (.not. self%costly .and. self%n_algebraic == 0) return
      do k = 1, size(self%instant%functions)
         if (k == self%description%initial) cycle
         associate (typical => self%instant%functions(k)%model%typical(2:1 + size(x)), n => self%n_states)
            typical(:n) = share*peak(:n)
            where (x(n + 1:) /= 0) typical(n + 1:) = max(abs(x(n + 1:)), share*maxval([0.0_wp, typical(:n)]))
         end associate
      end do
   end subroutine note_sizes

   !> What hides in an algebraic equation may change any rate by any amount.
   subroutine hidden_rates(self, stage, times, x, hidden)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: times(:), x(:, :)
      real(wp), intent(out) :: hidden(:)
      real(wp) :: points(size(self%instant%point), size(times)), of_dynamics(size(x, 1))
      integer :: k, last

      call find_points(self, stage, times, x, points)
      call self%instant%functions(dynamics)%model%hidden_along(points, of_dynamics)
      last = self%n_states
      hidden(:last) = of_dynamics(:last)
      do k = 1, size(self%integrands)
         associate (model => self%instant%functions(self%integrands(k))%model)
            call model%hidden_along(points, hidden(last + 1:last + model%n_out))
            last = last + model%n_out
         end associate
      end do
      if (self%n_algebraic == 0) return
      if (self%instant%moves_algebraic(of_dynamics(self%n_states + 1:))) hidden = huge(hidden)
   end subroutine hidden_rates

   subroutine hidden_conditions(self, stage, times, x, hidden)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: times(:), x(:, :)
      real(wp), intent(out) :: hidden(:)
      real(wp) :: points(size(self%instant%point), size(times))
      integer :: k

      call find_points(self, stage, times, x, points)
      do k = 1, size(hidden)
         call self%instant%functions(self%description%events(k)%condition)%model%hidden_along(points, hidden(k:k))
      end do
   end subroutine hidden_conditions

   !> The (t, x, u, p) at each of the times.
   subroutine find_points(self, stage, times, x, points)
      class(formulated_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: times(:), x(:, :)
      real(wp), intent(out) :: points(:, :)
      integer :: k

      do k = 1, size(times)
         call self%instant%move_to(stage, times(k), x(:, k))
         points(:, k) = self%instant%point
      end do
   end subroutine find_points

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
         call self%instant%evaluate(self%description%events(event)%condition, status)
         if (status /= status_ok) return
         values(event) = self%instant%functions(self%description%events(event)%condition)%y(1)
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
      if (self%description%events(event)%jump == 0) return
      call self%instant%move_to(stage, t, x)
      call self%instant%evaluate(self%description%events(event)%jump, status)
      if (status == status_ok) x = self%instant%functions(self%description%events(event)%jump)%y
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
         call self%instant%differentiate(self%description%events(event)%condition, matrix(n + 1:, :), status)
         if (self%description%events(event)%jump == 0) then
            matrix(:n, :) = identity(n, size(matrix, 2))
         else if (status == status_ok) then
            call self%instant%differentiate(self%description%events(event)%jump, matrix(:n, :), status)
         end if
      end associate
   end subroutine event_jacobian
end module dynowrap_formulated
