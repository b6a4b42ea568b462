!> The user's routines as a problem for the DYNO core.
module dynowrap_guide_problem
   use dynowrap_dynamic_problem, only: dynamic_problem_t, mark_t, partials_t, plan_t, samples_t, stage_t
   use dynowrap_guide_functions, only: function_t, define_functions, the_integrands, the_points, the_rates, the_start
   use dynowrap_guide_options, only: options_t, rw_atol, rw_rtol, rw_t0
   use dynowrap_guide_report, only: report_iteration
   use dynowrap_guide_unknowns, only: bounds_t, optimised
   use dynowrap_guide_user, only: user_t
   use dynowrap_kinds, only: wp, infinity
   use dynowrap_status, only: status_ok
   implicit none (type, external)
   private

   type, extends(dynamic_problem_t), public :: guide_problem_t
      type(options_t) :: options
      class(user_t), pointer :: user => null()
      type(function_t) :: functions(4)
      real(wp), allocatable :: z(:)  !! (t, x, u, p)
   contains
      procedure :: define, shape_differences, gather
      procedure :: initial_state, initial_jacobian, rate_jacobian, point_values, point_partials, iterated
      procedure :: rates => all_rates
   end type guide_problem_t
contains
   subroutine define(self, options, ista, user, status)
      class(guide_problem_t), intent(out) :: self
      type(options_t), intent(in) :: options
      integer, intent(in) :: ista(:)
      class(user_t), intent(inout), target :: user
      integer, intent(out) :: status
      integer :: i

      self%options = options
      self%user => user
      self%n_states = options%nsta
      self%n_constraints = options%ncst
      self%t0 = options%rw(rw_t0)
      self%lower = spread(0.0_wp, 1, options%ncst)
      self%upper = [(merge(0.0_wp, infinity, i <= options%ncste), i=1, options%ncst)]
      allocate (self%row_kind(0:options%ncst), source=ista)
      self%integrand_row = [(i, i=0, merge(options%ncst, -1, user%has_integrands))]
      self%marks = [(mark_t(i, 1.0_wp), i=1, options%ntime)]
      allocate (self%z(1 + options%nsta + options%ncont + options%npar))
      call define_functions(options, user, self%functions, status)
   end subroutine define

   !> Size the steps of difference derivatives by the guess, and keep them within the bounds.
   subroutine shape_differences(self, plan, bounds)
      class(guide_problem_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(bounds_t), intent(in) :: bounds
      real(wp), parameter :: big = huge(1.0_wp), smallest_state = 1e-4_wp
      real(wp), allocatable :: lower(:), upper(:), typical(:)
      real(wp) :: state
      integer :: i, k

      allocate (lower, source=merge(bounds%lower, -big, optimised(self%options)))
      allocate (upper, source=merge(bounds%upper, big, optimised(self%options)))
      allocate (typical, source=abs(plan%flat()))
      where (typical == 0) typical = max(abs(lower), abs(upper))
      where (typical == 0 .or. typical > 1) typical = 1
      state = min(1.0_wp, max(smallest_state, self%options%rw(rw_atol)/self%options%rw(rw_rtol)))
      associate (n => self%options%ntime, nsta => self%n_states, m => self%options%ncont, last_u => plan%p_offset())
         associate (g => self%functions(the_points)%plain)
            g%lower = [lower(:n), spread(-big, 1, n*nsta), lower(n + 1:)]
            g%upper = [upper(:n), spread(big, 1, n*nsta), upper(n + 1:)]
            g%typical = [typical(:n), spread(state, 1, n*nsta), typical(n + 1:)]
         end associate
         do k = 1, size(self%functions)
            if (k == the_points) cycle
            associate (f => self%functions(k)%plain)
               f%lower(2 + nsta:) = [(minval(lower(n + i:last_u:m)), i=1, m), lower(last_u + 1:)]
               f%upper(2 + nsta:) = [(maxval(upper(n + i:last_u:m)), i=1, m), upper(last_u + 1:)]
               f%typical(2:) = [spread(state, 1, nsta), (maxval(typical(n + i:last_u:m)), i=1, m), typical(last_u + 1:)]
            end associate
         end do
      end associate
   end subroutine shape_differences

   pure subroutine gather(self, t, x, u, p)
      class(guide_problem_t), intent(inout) :: self
      real(wp), intent(in) :: t, x(:), u(:), p(:)

      self%z(1) = t
      self%z(2:size(x) + 1) = x
      self%z(size(x) + 2:size(x) + size(u) + 1) = u
      self%z(size(x) + size(u) + 2:) = p
   end subroutine gather

   recursive subroutine initial_state(self, stage, x, status)
      class(guide_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(inout) :: x(:)
      integer, intent(out) :: status

      x = 0
      call self%gather(self%t0, x, stage%u, stage%p)
      call self%functions(the_start)%evaluate(1, self%z, x, status)
   end subroutine initial_state

   recursive subroutine initial_jacobian(self, stage, matrix, status)
      class(guide_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(inout) :: matrix(:, :)
      integer, intent(out) :: status

      call self%gather(self%t0, spread(0.0_wp, 1, self%n_states), stage%u, stage%p)
      call self%functions(the_start)%differentiate(1, self%z, .false., status)
      matrix(:, :size(self%z) - 1) = self%functions(the_start)%matrix(:, 2:)
   end subroutine initial_jacobian

   recursive subroutine all_rates(self, stage, t, x, rates, status)
      class(guide_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      real(wp), intent(out) :: rates(:)
      integer, intent(out) :: status

      call self%gather(t, x, stage%u, stage%p)
      call self%functions(the_rates)%evaluate(stage%index, self%z, rates(:self%n_states), status)
      if (status /= status_ok .or. .not. self%user%has_integrands) return
      call self%functions(the_integrands)%evaluate(stage%index, self%z, rates(self%n_states + 1:), status)
   end subroutine all_rates

   recursive subroutine rate_jacobian(self, stage, t, x, states_only, matrix, status)
      class(guide_problem_t), intent(inout) :: self
      type(stage_t), intent(in) :: stage
      real(wp), intent(in) :: t, x(:)
      logical, intent(in) :: states_only
      real(wp), intent(inout) :: matrix(:, :)
      integer, intent(out) :: status

      call self%gather(t, x, stage%u, stage%p)
      call self%functions(the_rates)%differentiate(stage%index, self%z, states_only, status)
      matrix(:self%n_states, :size(self%z) - 1) = self%functions(the_rates)%matrix(:, 2:)
      if (status /= status_ok .or. .not. self%user%has_integrands) return
      call self%functions(the_integrands)%differentiate(stage%index, self%z, states_only, status)
      matrix(self%n_states + 1:, :size(self%z) - 1) = self%functions(the_integrands)%matrix(:, 2:)
   end subroutine rate_jacobian

   recursive subroutine point_values(self, plan, samples, values, status)
      class(guide_problem_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      real(wp), intent(out) :: values(0:)
      integer, intent(out) :: status

      call self%functions(the_points)%evaluate(0, [plan%lengths, samples%x, plan%u, plan%p], values, status)
   end subroutine point_values

   recursive subroutine point_partials(self, plan, samples, partials, status)
      class(guide_problem_t), intent(inout) :: self
      type(plan_t), intent(in) :: plan
      type(samples_t), intent(in) :: samples
      type(partials_t), intent(inout) :: partials
      integer, intent(out) :: status
      integer :: j, row

      call self%functions(the_points)%differentiate(0, [plan%lengths, samples%x, plan%u, plan%p], .false., status)
      if (status /= status_ok) return
      associate (g => self%functions(the_points)%matrix, n => self%options%ntime, nsta => self%n_states)
         do row = 0, self%n_constraints
            partials%direct(:n, row) = g(row + 1, :n)
            partials%direct(n + 1:, row) = g(row + 1, n + n*nsta + 1:)
            do j = 1, n
               call partials%add_state(row, j, g(row + 1, n + (j - 1)*nsta + 1:n + j*nsta))
            end do
         end do
      end associate
   end subroutine point_partials

   recursive subroutine iterated(self, iteration, plan, values, status)
      class(guide_problem_t), intent(inout) :: self
      integer, intent(in) :: iteration
      type(plan_t), intent(in) :: plan
      real(wp), intent(in) :: values(0:)
      integer, intent(out) :: status

      call report_iteration(self%user, self%options, iteration, plan, values)
      status = self%user%output_status
   end subroutine iterated
end module dynowrap_guide_problem
