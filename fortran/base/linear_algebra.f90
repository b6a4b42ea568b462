!> Dense factorisations and their solves.
!>
!> Sizes are checked before LAPACK sees them, because its error handler ends the process. Empty matrices are allowed.
!> A factorisation ends with `status_ok`, `status_singular`, `status_not_finite`, `status_bad_argument` or
!> `status_too_large`. The solves are plain loops over the factors, so they have no way to fail.
module dynowrap_linear_algebra
   use dynowrap_kinds, only: wp
   use dynowrap_lapack, only: dgeev, dgeqp3, dgetrf, dpotrf, dsyev
   use dynowrap_status, only: status_ok, status_bad_argument, status_not_finite, status_singular, status_stalled, &
                              status_too_large
   implicit none (type, external)
   private
   public :: lu_factor, small_lu, lu_solve, cholesky_factor, cholesky_solve
   public :: solve_upper
   public :: qr_factor, qr_rank, symmetric_eigen, general_eigenvalues

   integer, parameter :: largest_own_block = 24  !! Up to this order a call to LAPACK costs more than the work.
   integer, parameter :: lapack_block = 32

   !> Overwrite a vector, or each column of a matrix, with the solution of A x = b.
   interface lu_solve
      module procedure lu_solve_vector, lu_solve_matrix
   end interface lu_solve
contains
   !> P A = L U in place, with partial pivoting.
   subroutine lu_factor(a, pivots, status)
      real(wp), contiguous, intent(inout) :: a(:, :)
      integer, contiguous, intent(out) :: pivots(:)
      integer, intent(out) :: status
      integer :: n, info

      n = size(a, 1)
      status = entry_status(a, size(a, 2) == n .and. size(pivots) >= n)
      if (status /= status_ok) return
      if (n <= largest_own_block) then
         call small_lu(n, a, pivots, info)
      else
         call dgetrf(n, n, a, n, pivots, info)
      end if
      if (info /= 0) status = status_singular
   end subroutine lu_factor

   !> The same without LAPACK and without checks. `info` is the column of a zero pivot, or 0.
   pure subroutine small_lu(n, a, pivots, info)
      integer, intent(in) :: n
      real(wp), intent(inout) :: a(n, n)
      integer, intent(out) :: pivots(n), info
      real(wp) :: top
      integer :: i, j, k, p

      info = 0
      do k = 1, n
         p = k
         do i = k + 1, n
            if (abs(a(i, k)) > abs(a(p, k))) p = i
         end do
         pivots(k) = p
         if (a(p, k) == 0) then
            info = k
            cycle
         end if
         if (p /= k) call swap(a(k, :), a(p, :))
         a(k + 1:, k) = a(k + 1:, k)/a(k, k)
         do j = k + 1, n
            top = a(k, j)
            if (top /= 0) a(k + 1:, j) = a(k + 1:, j) - top*a(k + 1:, k)
         end do
      end do
   end subroutine small_lu

   pure subroutine lu_solve_vector(factors, pivots, b)
      real(wp), contiguous, intent(in) :: factors(:, :)
      integer, contiguous, intent(in) :: pivots(:)
      real(wp), contiguous, intent(inout) :: b(:)
      integer :: k

      do k = 1, size(b)
         if (pivots(k) /= k) call swap(b(k), b(pivots(k)))
      end do
      do k = 1, size(b) - 1
         b(k + 1:) = b(k + 1:) - b(k)*factors(k + 1:size(b), k)
      end do
      call solve_upper(factors, b)
   end subroutine lu_solve_vector

   pure subroutine lu_solve_matrix(factors, pivots, b)
      real(wp), contiguous, intent(in) :: factors(:, :)
      integer, contiguous, intent(in) :: pivots(:)
      real(wp), contiguous, intent(inout) :: b(:, :)
      integer :: j

      do j = 1, size(b, 2)
         call lu_solve_vector(factors, pivots, b(:, j))
      end do
   end subroutine lu_solve_matrix

   !> A = L L' in place, from the lower triangle; the upper one is zeroed. Not positive definite: `status_singular`.
   subroutine cholesky_factor(a, status)
      real(wp), contiguous, intent(inout) :: a(:, :)
      integer, intent(out) :: status
      integer :: n, j, k, info

      n = size(a, 1)
      do j = 2, size(a, 2)
         a(:min(j - 1, n), j) = 0
      end do
      status = entry_status(a, size(a, 2) == n)
      if (status /= status_ok) return
      status = status_singular
      if (n > largest_own_block) then
         call dpotrf("L", n, a, n, info)
         if (info /= 0) return
      else
         do j = 1, n
            do k = 1, j - 1
               a(j:, j) = a(j:, j) - a(j, k)*a(j:, k)
            end do
            if (.not. a(j, j) > 0) return
            a(j:, j) = a(j:, j)/sqrt(a(j, j))
         end do
      end if
      status = status_ok
   end subroutine cholesky_factor

   pure subroutine cholesky_solve(factor, b)
      real(wp), contiguous, intent(in) :: factor(:, :)
      real(wp), contiguous, intent(inout) :: b(:)

      call solve_lower(factor, b)
      call solve_lower_transposed(factor, b)
   end subroutine cholesky_solve

   !> The triangular solves use the leading block of order size(b), so pass the whole array, not a section.
   pure subroutine solve_lower(a, b)
      real(wp), contiguous, intent(in) :: a(:, :)
      real(wp), contiguous, intent(inout) :: b(:)
      integer :: k

      do k = 1, size(b)
         b(k) = b(k)/a(k, k)
         b(k + 1:) = b(k + 1:) - b(k)*a(k + 1:size(b), k)
      end do
   end subroutine solve_lower

   pure subroutine solve_lower_transposed(a, b)
      real(wp), contiguous, intent(in) :: a(:, :)
      real(wp), contiguous, intent(inout) :: b(:)
      integer :: k

      do k = size(b), 1, -1
         b(k) = (b(k) - dot_product(a(k + 1:size(b), k), b(k + 1:)))/a(k, k)
      end do
   end subroutine solve_lower_transposed

   pure subroutine solve_upper(a, b)
      real(wp), contiguous, intent(in) :: a(:, :)
      real(wp), contiguous, intent(inout) :: b(:)
      integer :: k

      do k = size(b), 1, -1
         b(k) = b(k)/a(k, k)
         b(:k - 1) = b(:k - 1) - b(k)*a(:k - 1, k)
      end do
   end subroutine solve_upper

   !> A(:, order) = Q R in place, with column pivoting: R in the upper triangle, Q as reflectors below it and in `tau`.
   subroutine qr_factor(a, order, tau, status)
      real(wp), contiguous, intent(inout) :: a(:, :)
      integer, contiguous, intent(out) :: order(:)  !! (columns)
      real(wp), contiguous, intent(out) :: tau(:)   !! (min(rows, columns))
      integer, intent(out) :: status
      real(wp), allocatable :: work(:)
      integer :: m, n, j, info

      m = size(a, 1)
      n = size(a, 2)
      order = [(j, j=1, size(order))]
      status = entry_status(a, size(order) >= n .and. size(tau) >= min(m, n))
      if (status /= status_ok .or. min(m, n) == 0) return
      call allocate_work(work, n, status)
      if (status /= status_ok) return
      order(:n) = 0
      call dgeqp3(m, n, a, m, order, tau, work, size(work), info)
   end subroutine qr_factor

   !> How many diagonal entries of R exceed `tolerance` times the first.
   pure integer function qr_rank(factors, tolerance) result(rank)
      real(wp), intent(in) :: factors(:, :), tolerance

      do rank = 0, minval(shape(factors)) - 1
         if (.not. abs(factors(rank + 1, rank + 1)) > tolerance*abs(factors(1, 1))) return
      end do
   end function qr_rank

   !> Eigenvalues in rising order; the columns of `a` become the eigenvectors.
   subroutine symmetric_eigen(a, values, status)
      real(wp), contiguous, intent(inout) :: a(:, :)
      real(wp), contiguous, intent(out) :: values(:)
      integer, intent(out) :: status
      real(wp), allocatable :: work(:)
      integer :: n, info

      n = size(a, 1)
      status = entry_status(a, size(a, 2) == n .and. size(values) >= n)
      if (status /= status_ok .or. n == 0) return
      call allocate_work(work, n, status)
      if (status /= status_ok) return
      call dsyev("V", "L", n, a, n, values, work, size(work), info)
      if (info /= 0) status = status_stalled
   end subroutine symmetric_eigen

   !> `a` is overwritten.
   subroutine general_eigenvalues(a, values, status)
      real(wp), contiguous, intent(inout) :: a(:, :)
      complex(wp), intent(out) :: values(:)
      integer, intent(out) :: status
      real(wp) :: parts(size(values), 2), work(4*size(values)), left(1, 1), right(1, 1)
      integer :: n, info

      n = size(values)
      status = entry_status(a, all(shape(a) == n))
      if (status /= status_ok .or. n == 0) return
      call dgeev("N", "N", n, a, n, parts(:, 1), parts(:, 2), left, 1, right, 1, work, size(work), info)
      values = cmplx(parts(:, 1), parts(:, 2), wp)
      if (info /= 0) status = status_stalled
   end subroutine general_eigenvalues

   pure integer function entry_status(a, sizes_agree) result(status)
      real(wp), contiguous, intent(in) :: a(:, :)
      logical, intent(in) :: sizes_agree

      status = status_bad_argument
      if (sizes_agree) status = merge(status_ok, status_not_finite, all(abs(a) <= huge(a)))
   end function entry_status

   subroutine allocate_work(work, columns, status)
      real(wp), allocatable, intent(out) :: work(:)
      integer, intent(in) :: columns
      integer, intent(out) :: status

      allocate (work((lapack_block + 2)*(columns + 1)), stat=status)
      if (status /= 0) status = status_too_large
   end subroutine allocate_work

   elemental subroutine swap(a, b)
      real(wp), intent(inout) :: a, b
      real(wp) :: kept

      kept = a
      a = b
      b = kept
   end subroutine swap
end module dynowrap_linear_algebra
