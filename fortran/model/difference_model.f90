!> A model that knows only its values; derivatives come from differences.
module dynowrap_difference_model
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private

   !> Extensions supply `evaluate` and call `set_dense_shape` once.
   type, abstract, extends(model_t), public :: difference_model_t
      logical :: central = .true.  !! Second-order differences, at twice the cost of first-order ones.
   contains
      procedure :: sparse_jacobian
      procedure :: hessian
      procedure :: set_dense_shape
   end type difference_model_t
contains
   subroutine set_dense_shape(self, varies, n_out, status)
      class(difference_model_t), intent(inout) :: self
      logical, intent(in) :: varies(:)
      integer, intent(in) :: n_out
      integer, intent(out) :: status
      integer :: i, j, k

      call self%set_shape(varies, n_out)
      status = status_too_large
      if (real(n_out, wp)*count(varies) > huge(k)) return
      allocate (self%rows(n_out*count(varies)), stat=k)
      if (k == 0) allocate (self%columns(size(self%rows)), stat=k)
      if (k /= 0) return
      status = status_ok
      do j = 1, size(varies)
         if (.not. varies(j)) cycle
         self%rows(k + 1:k + n_out) = [(i, i=1, n_out)]
         self%columns(k + 1:k + n_out) = j
         k = k + n_out
      end do
   end subroutine set_dense_shape

   recursive subroutine sparse_jacobian(self, x, y, entries, status)
      class(difference_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:)
      real(wp), intent(out) :: y(:), entries(:)
      integer, intent(out) :: status
      integer :: j, k

      call self%evaluate(x, y, status)
      k = 0
      do j = 1, self%n_in
         if (status /= status_ok) return
         if (.not. self%varies(j)) cycle
         call difference(self, x, y, j, entries(k + 1:k + self%n_out), status)
         k = k + self%n_out
      end do
   end subroutine sparse_jacobian

   !> One column of the Jacobian. At a bound, or at the edge of the model's domain, it is one-sided.
   recursive subroutine difference(self, x, y, j, column, status)
      class(difference_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), y(:)
      integer, intent(in) :: j
      real(wp), intent(out) :: column(:)
      integer, intent(out) :: status
      real(wp) :: moved(size(x)), behind(size(y)), step, size_j
      integer :: attempt

      moved = x
      size_j = max(abs(x(j)), self%typical(j))
      step = epsilon(step)**(1.0_wp/3)*size_j
      if (self%central .and. x(j) - step >= self%lower(j) .and. x(j) + step <= self%upper(j)) then
         moved(j) = x(j) - step
         call self%evaluate(moved, behind, status)
         moved(j) = x(j) + step
         if (status == status_ok) call self%evaluate(moved, column, status)
         if (status == status_ok) column = (column - behind)/(2*step)
         if (status /= status_not_finite) return
      end if
      step = sqrt(epsilon(step))*size_j
      if (x(j) + step > self%upper(j)) step = -step
      do attempt = 1, 2
         moved(j) = x(j) + step
         call self%evaluate(moved, column, status)
         if (status == status_ok) column = (column - y)/(moved(j) - x(j))
         if (status /= status_not_finite) return
         step = -step
      end do
   end subroutine difference

   !> Differences of the Jacobian, so an extension that overrides `sparse_jacobian` gains here too.
   recursive subroutine hessian(self, x, weights, matrix, status)
      class(difference_model_t), intent(inout) :: self
      real(wp), intent(in) :: x(:), weights(:)
      real(wp), intent(out) :: matrix(:, :)
      integer, intent(out) :: status
      real(wp) :: moved(size(x)), y(self%n_out), entries(size(self%rows)), ends(2), step
      integer :: j, k, side

      status = status_ok
      matrix = 0
      do j = 1, self%n_in
         if (.not. self%varies(j)) cycle
         step = epsilon(step)**0.25_wp*max(abs(x(j)), self%typical(j))
         ends = [max(x(j) - step, min(x(j), self%lower(j))), min(x(j) + step, max(x(j), self%upper(j)))]
         if (ends(1) == ends(2)) cycle
         moved = x
         do side = 1, 2
            moved(j) = ends(side)
            call self%sparse_jacobian(moved, y, entries, status)
            if (status /= status_ok) return
            do k = 1, size(entries)
               matrix(self%columns(k), j) = matrix(self%columns(k), j) &
                                              + (2*side - 3)*weights(self%rows(k))*entries(k)/(ends(2) - ends(1))
            end do
         end do
      end do
      matrix = (matrix + transpose(matrix))/2
   end subroutine hessian
end module dynowrap_difference_model
