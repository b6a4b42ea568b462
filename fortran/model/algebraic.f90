!> Consistent values for the algebraic unknowns of a model, from rough guesses.
module dynowrap_algebraic
   use dynowrap_damped_newton, only: equations_t, difference_jacobian, find_root
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_bad_argument, status_not_finite
   implicit none (type, external)
   private
   public :: solve_algebraic

   type, extends(equations_t) :: model_equations_t
      class(model_t), pointer :: model => null()
      real(wp), allocatable :: x(:)
      integer :: first = 1
   contains
      procedure :: values => model_values
      procedure :: jacobian => model_jacobian
   end type model_equations_t
contains
   !> Make the model's last `count` outputs vanish by changing `count` inputs. Fails with `status_high_index` if they
   !> do not determine those inputs, otherwise with `status_inconsistent`; x is then unchanged.
   recursive subroutine solve_algebraic(model, x, first_unknown, count, status)
      class(model_t), target, intent(inout) :: model
      real(wp), intent(inout) :: x(:)
      integer, intent(in) :: first_unknown, count
      integer, intent(out) :: status
      type(model_equations_t) :: equations
      integer :: last

      last = first_unknown + count - 1
      status = status_bad_argument
      if (size(x) /= model%n_in .or. first_unknown < 1 .or. last > size(x) .or. count > model%n_out) return
      equations%model => model
      equations%x = x
      equations%first = first_unknown
      equations%exact = model%exact .and. all(model%varies(first_unknown:last))
      call find_root(equations, x(first_unknown:last), model%typical(first_unknown:last), status)
   end subroutine solve_algebraic

   recursive subroutine model_values(self, z, r, status)
      class(model_equations_t), intent(inout) :: self
      real(wp), intent(in) :: z(:)
      real(wp), intent(out) :: r(:)
      integer, intent(out) :: status
      real(wp) :: outputs(self%model%n_out)

      self%x(self%first:self%first + size(z) - 1) = z
      call self%model%evaluate(self%x, outputs, status)
      r = outputs(size(outputs) - size(r) + 1:)
   end subroutine model_values

   recursive subroutine model_jacobian(self, z, r, typical, matrix, status)
      class(model_equations_t), intent(inout) :: self
      real(wp), intent(in) :: z(:), r(:), typical(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: outputs(self%model%n_out), entries(size(self%model%rows))
      integer :: i, j, k

      status = status_not_finite
      if (self%exact) then
         self%x(self%first:self%first + size(z) - 1) = z
         call self%model%sparse_jacobian(self%x, outputs, entries, status)
      end if
      if (status == status_not_finite) then
         call difference_jacobian(self, z, r, typical, matrix, status)
      else if (status == status_ok) then
         matrix = 0
         do k = 1, size(entries)
            i = self%model%rows(k) - (size(outputs) - size(z))
            j = self%model%columns(k) - self%first + 1
            if (i >= 1 .and. j >= 1 .and. j <= size(z)) matrix(i, j) = entries(k)
         end do
      end if
   end subroutine model_jacobian
end module dynowrap_algebraic
