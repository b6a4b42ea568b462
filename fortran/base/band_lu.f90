!> LU factors of a band matrix, with partial pivoting.
!>
!> Entry (i, j) lies at a(i - j + lower + upper + 1, j). The first `lower` rows start as zeros and take the fill-in.
module dynowrap_band_lu
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private
   public :: band_factor, band_solve
contains
   pure subroutine band_factor(a, lower, upper, pivots, singular)
      real(wp), contiguous, intent(inout) :: a(:, :)
      integer, intent(in) :: lower, upper
      integer, intent(out) :: pivots(:)
      logical, intent(out) :: singular
      real(wp) :: top
      integer :: j, k, n, below, diagonal, offset, row

      n = size(a, 2)
      diagonal = lower + upper + 1
      do k = 1, n
         below = min(lower, n - k)
         offset = maxloc(abs(a(diagonal:diagonal + below, k)), dim=1) - 1
         pivots(k) = k + offset
         singular = a(diagonal + offset, k) == 0
         if (singular) return
         do j = k, min(n, k + lower + upper)
            row = diagonal + k - j
            top = a(row + offset, j)
            a(row + offset, j) = a(row, j)
            a(row, j) = top
            if (j == k) then
               a(row + 1:row + below, k) = a(row + 1:row + below, k)/top
            else if (top /= 0) then
               a(row + 1:row + below, j) = a(row + 1:row + below, j) - top*a(diagonal + 1:diagonal + below, k)
            end if
         end do
      end do
   end subroutine band_factor

   pure subroutine band_solve(factors, lower, upper, pivots, b)
      real(wp), contiguous, intent(in) :: factors(:, :)
      integer, intent(in) :: lower, upper, pivots(:)
      real(wp), contiguous, intent(inout) :: b(:)
      real(wp) :: top
      integer :: k, reach, diagonal

      diagonal = lower + upper + 1
      do k = 1, size(b) - 1
         top = b(pivots(k))
         b(pivots(k)) = b(k)
         b(k) = top
         reach = min(lower, size(b) - k)
         b(k + 1:k + reach) = b(k + 1:k + reach) - top*factors(diagonal + 1:diagonal + reach, k)
      end do
      do k = size(b), 1, -1
         b(k) = b(k)/factors(diagonal, k)
         reach = min(lower + upper, k - 1)
         b(k - reach:k - 1) = b(k - reach:k - 1) - b(k)*factors(diagonal - reach:diagonal - 1, k)
      end do
   end subroutine band_solve
end module dynowrap_band_lu
