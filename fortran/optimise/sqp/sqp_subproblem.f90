!> The step of an SQP iteration: the quadratic program at a point, relaxed if its constraints are inconsistent.
!>
!> Variables that their bounds held in the last step are first left out, and released if their multipliers ask for it.
!> Near a solution the work therefore depends on the number of free variables only.
module dynowrap_sqp_subproblem
   use dynowrap_column_operations, only: largest
   use dynowrap_dual_qp, only: solve_by_dual_steps
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_least_squares_qp, only: solve_by_least_squares
   use dynowrap_monitor, only: monitor_t
   use dynowrap_nonlinear_program, only: method_slsqp
   use dynowrap_orthogonal_basis, only: orthogonal_basis_t
   use dynowrap_quadratic_program, only: quadratic_program_t
   use dynowrap_quasi_newton, only: quasi_newton_t
   use dynowrap_sqp_point, only: point_t, step_t
   use dynowrap_status, only: status_ok, status_stalled, must_unwind
   implicit none (type, external)
   private

   !> Normals from differences or integrators agree to about this where constraints repeat one another.
   real(wp), parameter :: redundancy_angle = 1.0e-6_wp

   type, public :: subproblem_t
      integer :: method = method_slsqp
      real(wp), allocatable :: lower(:), upper(:)  !! On the step.
      real(wp), allocatable :: margins(:)          !! Violations too small to matter.
      real(wp) :: relaxation_weight = 1
      logical :: has_dependent_equalities = .false.  !! At the last point.
      logical, allocatable, private :: held(:), redundant(:)
   contains
      procedure :: solve
   end type subproblem_t
contains
   !> `step` holds the last step on entry.
   recursive subroutine solve(self, point, hessian, monitor, step, status)
      class(subproblem_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      type(quasi_newton_t), intent(inout) :: hessian
      class(monitor_t), intent(inout) :: monitor
      type(step_t), intent(inout) :: step
      integer, intent(out) :: status
      logical :: relaxed, revised
      integer :: round

      self%held = self%lower == self%upper .or. (self%lower == 0 .and. step%bound_multipliers > 0) &
                  .or. (self%upper == 0 .and. step%bound_multipliers < 0)
      call find_redundant(self, point, monitor, status)
      if (status /= status_ok) return
      self%has_dependent_equalities = any(self%redundant)
      relaxed = .false.
      round = 0
      do
         round = round + 1
         call solve_reduced(self, point, hessian, relaxed, monitor, step, status)
         if (must_unwind(status)) return
         if (status == status_ok) then
            call revise(self, point, step, revised)
            if (.not. revised) return
            if (round >= 5) self%held = self%lower == self%upper
         else if (any(self%held .and. self%lower /= self%upper)) then
            self%held = self%lower == self%upper
         else if (relaxed) then
            status = status_stalled
            return
         else
            relaxed = .true.
         end if
      end do
   end subroutine solve

   !> Mark the equalities whose normals those before them span. Kept, they would block a direction chosen by noise.
   recursive subroutine find_redundant(self, point, monitor, status)
      type(subproblem_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      type(orthogonal_basis_t) :: basis
      real(wp), dimension(size(point%x)) :: normal, inside, outside
      integer :: i

      self%redundant = spread(.false., 1, size(point%constraints))
      call basis%create(size(point%x), point%n_equalities, status)
      do i = 1, point%n_equalities
         if (status == status_ok) call monitor%poll(status)
         if (status /= status_ok) return
         normal = merge(0.0_wp, point%normals(:, i), self%lower == self%upper)
         call basis%split(normal, inside, outside)
         self%redundant(i) = .not. norm2(outside) > redundancy_angle*norm2(normal)
         if (.not. self%redundant(i)) call basis%append(i, inside, outside)
      end do
   end subroutine find_redundant

   !> Bring back the variables and the equalities that were wrongly left out.
   subroutine revise(self, point, step, revised)
      type(subproblem_t), intent(inout) :: self
      type(point_t), intent(in) :: point
      type(step_t), intent(in) :: step
      logical, intent(out) :: revised
      logical :: released(size(self%held))
      real(wp) :: residual
      integer :: i

      released = self%held .and. ((step%bound_multipliers < 0 .and. self%upper > 0) &
                                  .or. (step%bound_multipliers > 0 .and. self%lower < 0))
      self%held = self%held .and. .not. released
      revised = any(released)
      do i = 1, point%n_equalities
         if (.not. self%redundant(i)) cycle
         residual = (1 - step%relaxation)*point%constraints(i) + dot_product(point%normals(:, i), step%direction)
         if (abs(residual) <= self%margins(i) + 10*redundancy_angle*sum(abs(point%normals(:, i)*step%direction))) cycle
         self%redundant(i) = .false.
         revised = .true.
      end do
   end subroutine revise

   recursive subroutine solve_reduced(self, point, hessian, relaxed, monitor, step, status)
      type(subproblem_t), intent(in) :: self
      type(point_t), intent(in) :: point
      type(quasi_newton_t), intent(inout) :: hessian
      logical, intent(in) :: relaxed
      class(monitor_t), intent(inout) :: monitor
      type(step_t), intent(inout) :: step
      integer, intent(out) :: status
      type(quadratic_program_t) :: qp
      integer :: n, j

      call hessian%put_last(self%held, monitor, status)
      if (status /= status_ok) return
      n = count(.not. self%held)
      call qp%create(n + merge(1, 0, relaxed), size(point%constraints), point%n_equalities, status)
      if (status /= status_ok) return
      associate (free => hessian%order(:n))
         do j = 1, n
            qp%factor(j:n, j) = hessian%factor(j:n, j)
         end do
         qp%gradient(:n) = point%gradient(free)
         qp%normals(:n, :) = point%normals(free, :)
         qp%lower(:n) = self%lower(free)
         qp%upper(:n) = self%upper(free)
      end associate
      qp%values = point%constraints
      qp%margins = self%margins
      qp%ignored = self%redundant
      if (relaxed) call add_relaxation(qp, point, self%relaxation_weight)
      if (self%method == method_slsqp) then
         call solve_by_least_squares(qp, monitor, status)
      else
         call solve_by_dual_steps(qp, monitor, status)
      end if
      if (status /= status_ok) return
      if (.not. (all_finite(qp%step) .and. all_finite(qp%multipliers))) status = status_stalled
      if (status == status_ok) call read_step(self, qp, point, hessian, n, step)
   end subroutine solve_reduced

   !> The last variable, between 0 and 1, is the share of each violation that may stay. At 1, d = 0 is feasible.
   subroutine add_relaxation(qp, point, weight)
      type(quadratic_program_t), intent(inout) :: qp
      type(point_t), intent(in) :: point
      real(wp), intent(in) :: weight

      qp%factor(qp%n, :) = 0
      qp%factor(qp%n, qp%n) = sqrt(weight)
      qp%gradient(qp%n) = 0
      qp%normals(qp%n, :) = merge(-point%constraints, 0.0_wp, point%violations() > 0)
      qp%lower(qp%n) = 0
      qp%upper(qp%n) = 1
   end subroutine add_relaxation

   subroutine read_step(self, qp, point, hessian, n, step)
      type(subproblem_t), intent(in) :: self
      type(quadratic_program_t), intent(in) :: qp
      type(point_t), intent(in) :: point
      type(quasi_newton_t), intent(in) :: hessian
      integer, intent(in) :: n
      type(step_t), intent(inout) :: step
      real(wp) :: image(size(point%x))

      associate (free => hessian%order(:n), at_lower => qp%multipliers(qp%m + 1:qp%m + n), &
                 at_upper => qp%multipliers(qp%m + qp%n + 1:qp%m + qp%n + n))
         step%direction = 0
         step%direction(free) = merge(qp%lower(:n), merge(qp%upper(:n), qp%step(:n), at_upper > 0), at_lower > 0)
         step%direction = min(max(step%direction, self%lower), self%upper)
         step%multipliers = qp%multipliers(:qp%m)
         step%multipliers(qp%n_equalities + 1:) = max(0.0_wp, step%multipliers(qp%n_equalities + 1:))
         step%relaxation = min(1.0_wp, largest(qp%step(n + 1:)))
         image = hessian%times(step%direction)
         step%curvature = dot_product(step%direction, image)
         step%bound_multipliers = point%lagrangian_gradient(step%multipliers) + image
         step%bound_multipliers(free) = max(0.0_wp, at_lower) - max(0.0_wp, at_upper)
      end associate
   end subroutine read_step
end module dynowrap_sqp_subproblem
