!> Vectors that carry their derivatives by m unknowns, and the chain rule for them.
!>
!> A jet has one row for each entry of the vector. Its columns are the value, then for order 1 the m first derivatives,
!> then for order 2 the second derivatives by the pairs (1, 1), (1, 2), (2, 2), (1, 3) and so on.
module dynowrap_jets
   use dynowrap_kinds, only: wp
   use dynowrap_model, only: model_t
   use dynowrap_status, only: status_ok, status_not_finite, status_too_large
   implicit none (type, external)
   private
   public :: jet_width, pair_column, chain, add_squares
contains
   pure integer function jet_width(m, order)
      integer, intent(in) :: m, order

      jet_width = 1 + merge(m, 0, order >= 1) + merge(m*(m + 1)/2, 0, order >= 2)
   end function jet_width

   !> The column of the second derivative by the unknowns i <= j.
   pure integer function pair_column(m, i, j)
      integer, intent(in) :: m, i, j

      pair_column = 1 + m + j*(j - 1)/2 + i
   end function pair_column

   !> The derivatives in the jet y of the model's outputs, from the jet z of its inputs and its Jacobian there.
   recursive subroutine chain(model, entries, m, z, y, status)
      class(model_t), intent(inout) :: model
      real(wp), intent(in) :: entries(:), z(:, :)
      integer, intent(in) :: m
      real(wp), intent(inout) :: y(:, :)
      integer, intent(out) :: status
      integer :: column, k

      status = status_ok
      do column = 2, size(z, 2)
         y(:, column) = 0
         do k = 1, size(entries)
            y(model%rows(k), column) = y(model%rows(k), column) + entries(k)*z(model%columns(k), column)
         end do
      end do
      if (size(z, 2) <= 1 + m) return
      if (model%exact) then
         call add_curvature(model, z(:, :1 + m), y(:, 2 + m:), status)
      else
         call add_differenced_curvature(model, z(:, :1 + m), entries, y(:, 2 + m:), status)
      end if
   end subroutine chain

   !> For each output, its Hessian between every two first derivatives of the inputs.
   recursive subroutine add_curvature(model, z, pairs, status)
      class(model_t), intent(inout) :: model
      real(wp), intent(in) :: z(:, :)
      real(wp), intent(inout) :: pairs(:, :)
      integer, intent(out) :: status
      real(wp), allocatable :: hessian(:, :)
      real(wp) :: weights(model%n_out), bent(size(z, 2) - 1)
      integer :: inputs(model%n_in), used, output, a, b, j

      allocate (hessian(model%n_in, model%n_in), stat=status)
      if (status /= 0) status = status_too_large
      weights = 0
      do output = 1, model%n_out
         used = count(model%rows == output)
         if (used == 0 .or. status /= status_ok) cycle
         inputs(:used) = pack(model%columns, model%rows == output)
         weights(output) = 1
         call model%hessian(z(:, 1), weights, hessian, status)
         weights(output) = 0
         do a = 1, used
            if (all(hessian(inputs(:used), inputs(a)) == 0)) cycle
            bent = 0
            do b = 1, used
               bent = bent + hessian(inputs(b), inputs(a))*z(inputs(b), 2:)
            end do
            do j = 1, size(bent)
               if (z(inputs(a), 1 + j) == 0) cycle
               associate (row => pairs(output, j*(j - 1)/2 + 1:j*(j + 1)/2))
                  row = row + z(inputs(a), 1 + j)*bent(:j)
               end associate
            end do
         end do
      end do
   end subroutine add_curvature

   !> The same from the Jacobian's change along each first derivative: m Jacobians serve all outputs.
   recursive subroutine add_differenced_curvature(model, z, entries, pairs, status)
      class(model_t), intent(inout) :: model
      real(wp), intent(in) :: z(:, :), entries(:)
      real(wp), intent(inout) :: pairs(:, :)
      integer, intent(out) :: status
      real(wp) :: moved(size(z, 1)), y(model%n_out), change(size(entries)), step
      integer :: i, j, k, attempt

      status = status_ok
      do j = 1, size(z, 2) - 1
         step = maxval(abs(z(:, 1 + j))/max(abs(z(:, 1)), model%typical))
         if (step < sqrt(tiny(step))) cycle
         step = epsilon(step)**(1.0_wp/3)/step
         status = status_not_finite
         do attempt = 1, 8  ! Each side in turn, and ever nearer, until the point is within bounds and domain.
            moved = z(:, 1) + step*z(:, 1 + j)
            if (all(model%lower <= moved .and. moved <= model%upper)) then
               call model%sparse_jacobian(moved, y, change, status)
            end if
            if (status /= status_not_finite) exit
            step = -step/2
         end do
         if (status /= status_ok) return
         change = (change - entries)/step
         do i = 1, j
            associate (pair => pairs(:, j*(j - 1)/2 + i))
               do k = 1, size(change)
                  pair(model%rows(k)) = pair(model%rows(k)) + change(k)*z(model%columns(k), 1 + i)
               end do
            end associate
         end do
      end do
   end subroutine add_differenced_curvature

   !> Add the sum of the squares of the residuals' entries to the jet of a number.
   pure subroutine add_squares(m, residuals, total)
      integer, intent(in) :: m
      real(wp), intent(in) :: residuals(:, :)
      real(wp), intent(inout) :: total(:)
      integer :: i, j

      total(1) = total(1) + sum(residuals(:, 1)**2)
      do j = 2, size(total)
         total(j) = total(j) + 2*dot_product(residuals(:, 1), residuals(:, j))
      end do
      if (size(total) <= 1 + m) return
      do j = 1, m
         do i = 1, j
            associate (pair => total(pair_column(m, i, j)))
               pair = pair + 2*dot_product(residuals(:, 1 + i), residuals(:, 1 + j))
            end associate
         end do
      end do
   end subroutine add_squares
end module dynowrap_jets
