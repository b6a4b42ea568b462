!> SEEK's objective: a function whose gradient and Hessian may be functions of their own.
module dynowrap_supplied_objective
   use dynowrap_kinds, only: wp, not_a_number
   use dynowrap_model, only: model_t
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_not_finite
   implicit none (type, external)
   private

   !> What is not supplied comes from differentiating the highest derivative that is.
   type, extends(model_t), public :: supplied_objective_t
      class(model_t), pointer :: function => null()
      class(model_t), pointer :: gradient => null()  !! n outputs.
      class(model_t), pointer :: second => null()    !! n*n outputs.
      class(monitor_t), pointer :: monitor => null()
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
         status = status_not_finite
         if (.not. self%function%exact) call second_differences(self, x, matrix, status)
         if (status == status_not_finite) call self%function%hessian(x, [1.0_wp], matrix, status)
      end if
      matrix = weights(1)*(matrix + transpose(matrix))/2
   end subroutine hessian

   !> A quarter of the values that differences of the gradient take. Next to a bound the centre moves inside.
   recursive subroutine second_differences(self, x, matrix, status)
      class(supplied_objective_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: steps(size(x)), centre(size(x)), move(size(x)), bends(size(x)), middle(1), bend
      integer :: i, j

      steps = min(epsilon(bend)**0.25_wp*max(abs(x), self%typical), self%upper/2 - self%lower/2)
      centre = min(max(x, self%lower + steps), self%upper - steps)
      matrix = 0
      bends = 0
      call self%function%evaluate(centre, middle, status)
      do j = 1, size(x)
         do i = j, 1, -1
            if (status /= status_ok) return
            if (steps(i)*steps(j) == 0) cycle
            move = 0
            move(i) = steps(i)
            move(j) = steps(j)
            call second_difference(self, centre, move, middle(1), bend, status)
            if (i == j) bends(j) = bend
            if (i /= j) bend = (bend - bends(i) - bends(j))/2
            matrix(i, j) = bend/(steps(i)*steps(j))
            matrix(j, i) = matrix(i, j)
         end do
      end do
   end subroutine second_differences

   recursive subroutine second_difference(self, centre, move, middle, bend, status)
      class(supplied_objective_t), intent(inout) :: self
      real(wp), intent(in) :: centre(:), move(:), middle
      real(wp), intent(out) :: bend
      integer, intent(out) :: status
      real(wp) :: value(1)
      integer :: side

      bend = 0
      call self%monitor%poll(status)
      do side = -1, 1, 2
         if (status /= status_ok) return
         call self%function%evaluate(min(max(centre + side*move, self%lower), self%upper), value, status)
         if (status == status_ok) bend = bend + (value(1) - middle)
      end do
   end subroutine second_difference
end module dynowrap_supplied_objective
