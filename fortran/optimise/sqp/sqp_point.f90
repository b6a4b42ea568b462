!> A point of a nonlinear program with its values and gradients, and a step from it.
module dynowrap_sqp_point
   use dynowrap_column_operations, only: add_multiple
   use dynowrap_kinds, only: wp, all_finite, is_finite, not_a_number
   use dynowrap_nonlinear_program, only: nonlinear_program_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   use dynowrap_store, only: store_t
   implicit none (type, external)
   private
   public :: violations

   type, public :: point_t
      integer :: n_equalities = 0
      real(wp) :: cost = not_a_number
      real(wp), allocatable :: x(:), constraints(:), gradient(:), normals(:, :)
   contains
      procedure :: create
      procedure :: evaluate
      procedure :: differentiate
      procedure :: violations => point_violations
      procedure :: lagrangian_gradient
      procedure :: carry => carry_values
   end type point_t

   !> The solution of the quadratic subproblem.
   type, public :: step_t
      real(wp), allocatable :: direction(:), multipliers(:), bound_multipliers(:)
      real(wp) :: curvature = 0   !! d'Bd
      real(wp) :: relaxation = 0  !! The share of the violations that the step leaves; 0 if it is consistent.
   contains
      procedure :: carry => carry_multipliers
   end type step_t
contains
   subroutine create(self, problem, status)
      class(point_t), intent(out) :: self
      class(nonlinear_program_t), intent(in) :: problem
      integer, intent(out) :: status

      self%n_equalities = problem%n_equalities
      associate (n => size(problem%lower), m => problem%n_constraints)
         allocate (self%x(n), self%constraints(m), self%gradient(n), self%normals(n, m), source=not_a_number, &
                   stat=status)
      end associate
      if (status /= 0) status = status_too_large
   end subroutine create

   !> Move to the point within the bounds that is nearest to x.
   recursive subroutine evaluate(self, problem, x, calls, status)
      class(point_t), intent(inout) :: self
      class(nonlinear_program_t), intent(inout) :: problem
      real(wp), intent(in) :: x(:)
      integer, intent(inout) :: calls
      integer, intent(out) :: status

      status = status_not_finite
      if (.not. all_finite(x)) return
      self%x = min(max(x, problem%lower), problem%upper)
      calls = calls + 1
      call problem%values(self%x, self%cost, self%constraints, status)
      if (status /= status_ok) return
      if (.not. (is_finite(self%cost) .and. all_finite(self%constraints))) status = status_not_finite
   end subroutine evaluate

   recursive subroutine differentiate(self, problem, calls, status)
      class(point_t), intent(inout) :: self
      class(nonlinear_program_t), intent(inout) :: problem
      integer, intent(inout) :: calls
      integer, intent(out) :: status

      calls = calls + 1
      call problem%gradients(self%x, self%gradient, self%normals, status)
      if (status /= status_ok) return
      if (.not. (all_finite(self%gradient) .and. all(abs(self%normals) <= huge(1.0_wp)))) status = status_not_finite
   end subroutine differentiate

   pure function violations(constraints, n_equalities)
      real(wp), intent(in) :: constraints(:)
      integer, intent(in) :: n_equalities
      real(wp) :: violations(size(constraints))

      violations(:n_equalities) = abs(constraints(:n_equalities))
      violations(n_equalities + 1:) = max(0.0_wp, -constraints(n_equalities + 1:))
   end function violations

   pure function point_violations(self) result(amounts)
      class(point_t), intent(in) :: self
      real(wp) :: amounts(size(self%constraints))

      amounts = violations(self%constraints, self%n_equalities)
   end function point_violations

   !> Without the terms of the bounds.
   function lagrangian_gradient(self, multipliers) result(gradient)
      class(point_t), intent(in) :: self
      real(wp), intent(in) :: multipliers(:)
      real(wp) :: gradient(size(self%x))
      integer :: i

      gradient = self%gradient
      do i = 1, size(multipliers)
         call add_multiple(size(gradient), -multipliers(i), self%normals(:, i), gradient)
      end do
   end function lagrangian_gradient

   !> Save or load the point without its gradients.
   subroutine carry_values(self, store)
      class(point_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call store%carry(self%x)
      call store%carry(self%cost)
      call store%carry(self%constraints)
   end subroutine carry_values

   subroutine carry_multipliers(self, store)
      class(step_t), intent(inout) :: self
      type(store_t), intent(inout) :: store

      call store%carry(self%multipliers)
      call store%carry(self%bound_multipliers)
   end subroutine carry_multipliers
end module dynowrap_sqp_point
