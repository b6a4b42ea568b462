!> SEEK's objective: a function whose gradient and Hessian may be functions of their own.
module dynowrap_supplied_objective
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_model, only: model_t
   implicit none (type, external)
   private

   !> What is not supplied comes from differentiating the highest derivative that is.
   type, extends(model_t), public :: supplied_objective_t
      class(model_t), pointer :: function => null()
      class(model_t), pointer :: gradient => null()  !! n outputs.
      class(model_t), pointer :: second => null()    !! n*n outputs.
   contains
      procedure :: evaluate, sparse_jacobian, hessian
   end type supplied_objective_t
contains
   recursive subroutine evaluate(self, x, y, status)
      class(supplied_objective_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:)
      integer, intent(out) :: status

      call self%function%evaluate(x, y, status)
   end subroutine evaluate

   !> A supplied gradient comes without the value, which the method has already.
   recursive subroutine sparse_jacobian(self, x, y, entries, status)
      class(supplied_objective_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:), entries(:)
      integer, intent(out) :: status
      real(wp) :: row(1, size(x))

      if (associated(self%gradient)) then
         y = not_a_number
         call self%gradient%evaluate(x, entries, status)
      else
         call self%function%jacobian(x, y, row, status)
         entries = row(1, :)
      end if
   end subroutine sparse_jacobian

   recursive subroutine hessian(self, x, weights, matrix, status)
      class(supplied_objective_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), weights(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: values(merge(size(matrix), size(x), associated(self%second)))

      if (associated(self%second)) then
         call self%second%evaluate(x, values, status)
         matrix = reshape(values, shape(matrix))
      else if (associated(self%gradient)) then
         call self%gradient%jacobian(x, values, matrix, status)
      else
         call self%function%hessian(x, [1.0_wp], matrix, status)
      end if
      matrix = weights(1)*(matrix + transpose(matrix))/2
   end subroutine hessian
end module dynowrap_supplied_objective
