!> Consistent values for the algebraic unknowns of a system, from rough guesses.
module dynowrap_consistency
   use dynowrap_damped_newton, only: equations_t, find_root
   use dynowrap_kinds, only: wp
   use dynowrap_stepper, only: left_out
   use dynowrap_system, only: system_t
   implicit none (type, external)
   private
   public :: solve_first_block, typical_sizes

   type, extends(equations_t) :: system_equations_t
      class(system_t), pointer :: system => null()
      real(wp), allocatable :: y(:)
      real(wp) :: t = 0
   contains
      procedure :: values => system_values
   end type system_equations_t
contains
   !> As `solve_algebraic`, for the algebraic entries of a system's first block.
   recursive subroutine solve_first_block(system, t, y, atol, status)
      class(system_t), target, intent(inout) :: system
      real(wp), intent(in) :: t, atol(:)
      real(wp), intent(inout) :: y(:)
      integer, intent(out) :: status
      type(system_equations_t) :: equations
      integer :: first

      first = system%block - system%algebraic + 1
      equations%system => system
      equations%t = t
      equations%y = y
      call find_root(equations, y(first:system%block), typical_sizes(atol(first:system%block)), status)
   end subroutine solve_first_block

   !> The size that an absolute tolerance suggests for its entry.
   elemental real(wp) function typical_sizes(atol)
      real(wp), intent(in) :: atol

      typical_sizes = merge(1e8_wp*min(atol, left_out), 1.0_wp, atol > 0 .and. atol < left_out)
   end function typical_sizes

   recursive subroutine system_values(self, z, r, status)
      class(system_equations_t), intent(inout) :: self
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: r(:)
      integer, intent(out) :: status
      real(wp) :: f(size(self%y))

      associate (first => self%system%block - size(z) + 1, last => self%system%block)
         self%y(first:last) = z
         call self%system%rhs(self%t, self%y, f, status)
         self%system%difference_evaluations = self%system%difference_evaluations + 1
         r = f(first:last)
      end associate
   end subroutine system_values
end module dynowrap_consistency
