!> Vector loops for updating factorisations one column at a time, which LAPACK does not offer.
module dynowrap_column_operations
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: dot, add_multiple, rotation, rotate, largest
contains
   pure real(wp) function dot(n, x, y)
      integer, intent(in) :: n
      real(wp), intent(in) :: x(n), y(n)
      real(wp) :: sums(8)
      integer :: i, whole

      ! Separate sums keep the additions from waiting for one another.
      whole = n - mod(n, 8)
      sums = 0
      do i = 1, whole, 8
         sums(1:2) = sums(1:2) + x(i:i + 1)*y(i:i + 1)
         sums(3:4) = sums(3:4) + x(i + 2:i + 3)*y(i + 2:i + 3)
         sums(5:6) = sums(5:6) + x(i + 4:i + 5)*y(i + 4:i + 5)
         sums(7:8) = sums(7:8) + x(i + 6:i + 7)*y(i + 6:i + 7)
      end do
      dot = sum(sums) + sum(x(whole + 1:)*y(whole + 1:))
   end function dot

   !> y = y + factor x
   subroutine add_multiple(n, factor, x, y)
      integer, intent(in) :: n
      real(wp), value :: factor
      real(wp), intent(in) :: x(n)
      real(wp), intent(inout) :: y(n)
      integer :: i

      if (factor == 0) return
      !$omp simd simdlen(8)
      do i = 1, n
         y(i) = y(i) + factor*x(i)
      end do
   end subroutine add_multiple

   !> The cosine and sine with which `rotate` takes (a, b) to (r, 0).
   pure function rotation(a, b) result(turn)
      real(wp), intent(in) :: a, b
      real(wp) :: turn(2)

      turn = [1, 0]
      if (b /= 0) turn = [a, b]/hypot(a, b)
   end function rotation

   subroutine rotate(n, turn, x, y)
      integer, intent(in) :: n
      real(wp), intent(in) :: turn(2)
      real(wp), intent(inout) :: x(n), y(n)
      real(wp) :: c, s, old
      integer :: i

      c = turn(1)
      s = turn(2)
      if (s == 0 .and. c == 1) return
      !$omp simd private(old)
      do i = 1, n
         old = x(i)
         x(i) = c*old + s*y(i)
         y(i) = c*y(i) - s*old
      end do
   end subroutine rotate

   !> The maximum norm, which is zero for an empty vector.
   pure real(wp) function largest(x)
      real(wp), intent(in) :: x(:)

      largest = max(0.0_wp, maxval(abs(x)))
   end function largest
end module dynowrap_column_operations
