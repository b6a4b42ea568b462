!> The linear algebra of a Newton step, once slacks and multipliers are eliminated.
!>
!> With the Hessian H, the Jacobian G of the constraints and the Jacobian A of the next states, it finds the step d that
!> minimises  d'(H + G' diag(weights) G + shares*diag(shift))d/2 + gradient.d  while the next states change by
!> A d + defects - compliances*costates, copies stay copies, and fixed entries stay.
module dynowrap_newton_solver
   use dynowrap_kinds, only: wp
   use dynowrap_staged_program, only: staged_program_t
   implicit none (type, external)
   private

   type, abstract, public :: newton_solver_t
   contains
      procedure(newton_prepare), deferred :: prepare
      procedure(newton_factor), deferred :: factor
      procedure(newton_solve), deferred :: solve
   end type newton_solver_t

   abstract interface
      !> Make room for a new or changed program.
      subroutine newton_prepare(self, program, status)
         import :: newton_solver_t, staged_program_t
         implicit none (type, external)
         class(newton_solver_t), intent(out) :: self
         class(staged_program_t), intent(in) :: program
         integer, intent(out) :: status
      end subroutine newton_prepare

      subroutine newton_factor(self, program, weights, shift, least_pivots, needed, compliances, positive)
         import :: newton_solver_t, staged_program_t, wp
         implicit none (type, external)
         class(newton_solver_t), intent(inout) :: self
         class(staged_program_t), intent(in) :: program
         real(wp), contiguous, intent(in) :: weights(:)                 !! By constraint.
         real(wp), contiguous, intent(in) :: shift(:), least_pivots(:)  !! By variable.
         logical, intent(in) :: needed  !! If not, the compliances are only offered, as a guard against rounding.
         real(wp), contiguous, intent(inout) :: compliances(:, :)       !! Like the defects. Out: those that were used.
         logical, intent(out) :: positive  !! Whether the inertia is that of a minimum. Only then may `solve` follow.
      end subroutine newton_factor

      !> The arrays have the shapes of a point's. The gradient is overwritten.
      subroutine newton_solve(self, program, compliances, defects, gradient, step, costates)
         import :: newton_solver_t, staged_program_t, wp
         implicit none (type, external)
         class(newton_solver_t), intent(inout) :: self
         class(staged_program_t), intent(in) :: program
         real(wp), contiguous, intent(in) :: compliances(:, :), defects(:, :)
         real(wp), contiguous, intent(inout) :: gradient(:, :)
         real(wp), contiguous, intent(out) :: step(:, :), costates(:, :)
      end subroutine newton_solve
   end interface
end module dynowrap_newton_solver
