!> The damped BFGS estimate of a Hessian, held as a Cholesky factor whose variables can be reordered.
module dynowrap_quasi_newton
   use dynowrap_column_operations, only: add_multiple, dot, rotate, rotation
   use dynowrap_kinds, only: wp, all_finite
   use dynowrap_monitor, only: monitor_t
   use dynowrap_status, only: status_ok, status_too_large
   use dynowrap_store, only: store_t
   implicit none (type, external)
   private

   real(wp), parameter :: least_self_scaling = 0.7_wp

   !> B(order, order) = factor factor'. Its leading block is thus the factor for the leading variables alone.
   type, public :: quasi_newton_t
      integer :: n = 0
      integer :: updates = 0  !! Since the last reset.
      integer, allocatable :: order(:)
      real(wp), allocatable :: factor(:, :)
   contains
      procedure :: create
      procedure :: reset
      procedure :: adopt
      procedure :: expand
      procedure :: times
      procedure :: update
      procedure :: put_last
      procedure :: is_sound
      procedure :: carry
   end type quasi_newton_t
contains
   subroutine create(self, n, status)
      class(quasi_newton_t), intent(out) :: self
      integer, intent(in) :: n
      integer, intent(out) :: status
      integer :: j

      self%n = n
      self%order = [(j, j=1, n)]
      allocate (self%factor(n, n), stat=status)
      if (status /= 0) status = status_too_large
   end subroutine create

   subroutine reset(self, diagonal)
      class(quasi_newton_t), intent(inout) :: self
      real(wp), intent(in) :: diagonal(:)
      integer :: j

      self%updates = 0
      self%factor = 0
      do j = 1, self%n
         self%factor(j, j) = sqrt(diagonal(self%order(j)))
      end do
   end subroutine reset

   !> Start from `matrix`. If that is not positive definite, the estimate is left unsound.
   subroutine adopt(self, matrix)
      class(quasi_newton_t), intent(inout) :: self
      real(wp), intent(in) :: matrix(:, :)
      integer :: j, k

      self%updates = self%n
      self%factor = 0
      do j = 1, self%n
         self%factor(j:, j) = matrix(self%order(j:), self%order(j))
         do k = 1, j - 1
            call add_multiple(self%n - j + 1, -self%factor(j, k), self%factor(j:, k), self%factor(j:, j))
         end do
         if (.not. self%factor(j, j) > 0) then
            self%factor(j, j) = 0
            return
         end if
         self%factor(j:, j) = self%factor(j:, j)/sqrt(self%factor(j, j))
      end do
   end subroutine adopt

   subroutine expand(self, matrix)
      class(quasi_newton_t), intent(in) :: self
      real(wp), intent(out) :: matrix(:, :)
      real(wp) :: column(self%n)
      integer :: j, k

      do j = 1, self%n
         column(j:) = 0
         do k = 1, j
            call add_multiple(self%n - j + 1, self%factor(j, k), self%factor(j:, k), column(j:))
         end do
         matrix(self%order(j:), self%order(j)) = column(j:)
         matrix(self%order(j), self%order(j:)) = column(j:)
      end do
   end subroutine expand

   function times(self, vector) result(image)
      class(quasi_newton_t), intent(in) :: self
      real(wp), intent(in) :: vector(:)
      real(wp) :: image(self%n), ordered(self%n), total(self%n)
      integer :: j

      ordered = vector(self%order)
      total = 0
      do j = 1, self%n
         associate (rows => self%n - j + 1)
            call add_multiple(rows, dot(rows, self%factor(j:, j), ordered(j:)), self%factor(j:, j), total(j:))
         end associate
      end do
      image(self%order) = total
   end function times

   !> Learn from a step and the change of the gradient along it, with Powell's damping to stay positive definite.
   subroutine update(self, step, change, full)
      class(quasi_newton_t), intent(inout) :: self
      real(wp), intent(in) :: step(:), change(:)
      logical, intent(in) :: full  !! Whether the line search took the whole step.
      real(wp), dimension(self%n) :: image, damped, ordered, root
      real(wp) :: expected, measured, share
      integer :: j

      ordered = step(self%order)
      root = [(dot(self%n - j + 1, self%factor(j:, j), ordered(j:)), j=1, self%n)]
      expected = sum(root**2)
      measured = dot_product(step, change)
      if (.not. (expected > 0 .and. all_finite([expected, measured]))) return
      if (full .and. self%updates < self%n - 1 .and. measured > 0 .and. measured < expected) then
         ! Directions not yet explored are probably overestimated too, and BFGS is slow to correct that.
         share = max(measured/expected, least_self_scaling)
         self%factor = sqrt(share)*self%factor
         root = sqrt(share)*root
         expected = share*expected
      end if
      image = self%times(step)
      damped = change
      if (measured < 0.2_wp*expected) then
         share = 0.8_wp*expected/(expected - measured)
         damped = share*change + (1 - share)*image
         measured = 0.2_wp*expected
      end if
      damped = damped/sqrt(measured) - image/sqrt(expected)
      call add_product(self, damped(self%order), root/sqrt(expected))
      self%updates = self%updates + 1
   end subroutine update

   !> factor = factor + left right', made triangular again by rotations of its columns.
   subroutine add_product(self, left, right)
      type(quasi_newton_t), intent(inout) :: self
      real(wp), intent(in) :: left(:), right(:)
      real(wp) :: turn(2), gathered
      integer :: j

      gathered = right(self%n)
      do j = self%n - 1, 1, -1
         turn = rotation(right(j), gathered)
         gathered = turn(1)*right(j) + turn(2)*gathered
         call rotate(self%n - j + 1, turn, self%factor(j:, j), self%factor(j:, j + 1))
      end do
      self%factor(:, 1) = self%factor(:, 1) + gathered*left
      do j = 1, self%n - 1
         call clear_above_diagonal(self, j)
      end do
   end subroutine add_product

   subroutine clear_above_diagonal(self, j)
      type(quasi_newton_t), intent(inout) :: self
      integer, intent(in) :: j

      call rotate(self%n - j + 1, rotation(self%factor(j, j), self%factor(j, j + 1)), self%factor(j:, j), &
                  self%factor(j:, j + 1))
      self%factor(j, j + 1) = 0
   end subroutine clear_above_diagonal

   !> Reorder so that the `chosen` variables come after the others. Each exchange of neighbours costs O(n).
   recursive subroutine put_last(self, chosen, monitor, status)
      class(quasi_newton_t), intent(inout) :: self
      logical, intent(in) :: chosen(:)
      class(monitor_t), intent(inout) :: monitor
      integer, intent(out) :: status
      real(wp) :: entry
      integer :: i, j, k, placed

      status = status_ok
      placed = 0
      do i = 1, self%n
         if (chosen(self%order(i))) cycle
         placed = placed + 1
         if (i == placed) cycle
         call monitor%poll(status)
         if (status /= status_ok) return
         self%order(placed:i) = cshift(self%order(placed:i), -1)
         do k = 1, i
            entry = self%factor(i, k)
            self%factor(placed + 1:i, k) = self%factor(placed:i - 1, k)
            self%factor(placed, k) = entry
         end do
         do j = i - 1, placed, -1
            call rotate(self%n - placed + 1, rotation(self%factor(placed, j), self%factor(placed, j + 1)), &
                        self%factor(placed:, j), self%factor(placed:, j + 1))
            self%factor(placed, j + 1) = 0
         end do
      end do
   end subroutine put_last

   !> Whether solves with the factor still mean something.
   logical function is_sound(self)
      class(quasi_newton_t), intent(in) :: self
      real(wp) :: diagonal(self%n)
      integer :: j

      diagonal = [(abs(self%factor(j, j)), j=1, self%n)]
      is_sound = all_finite(diagonal) .and. all(diagonal > 1.0e-15_wp*maxval(diagonal))
   end function is_sound

   !> Save or load the estimate.
   subroutine carry(self, store)
      class(quasi_newton_t), intent(inout) :: self
      type(store_t), intent(inout) :: store
      integer :: j

      call store%carry(self%updates)
      do j = 1, self%n
         call store%carry(self%order(j))
         call store%carry(self%factor(j:, j))
         self%factor(:j - 1, j) = 0
      end do
   end subroutine carry
end module dynowrap_quasi_newton
