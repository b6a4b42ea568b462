!> The principal axes of a quadratic model, within the variables that no bound holds.
module dynowrap_principal_axes
   use dynowrap_kinds, only: wp
   use dynowrap_linear_algebra, only: symmetric_eigen
   use dynowrap_status, only: status_ok, status_too_large
   implicit none (type, external)
   private

   !> A move of c(k) along each direction changes the model by the sum of slope(k) c(k) + curvature(k) c(k)**2/2.
   type, public :: axes_t
      real(wp), allocatable :: curvatures(:)     !! (free) The eigenvalues, falling.
      real(wp), allocatable :: directions(:, :)  !! (variables, free) Zero in the rows of held variables.
   contains
      procedure :: find
      procedure :: resolution
      procedure :: newton_moves
      procedure :: decrement
   end type axes_t
contains
   subroutine find(self, hessian, held, rescale, status)
      class(axes_t), intent(out) :: self
      real(wp), intent(in) :: hessian(:, :)
      logical, intent(in) :: held(:)
      logical, intent(in) :: rescale  !! Measure each variable in the unit that gives it a curvature of 1.
      integer, intent(out) :: status
      real(wp), allocatable :: matrix(:, :)
      real(wp) :: units(count(.not. held)), diagonal
      integer :: free(size(units)), j, m

      m = size(free)
      free = pack([(j, j=1, size(held))], .not. held)
      allocate (self%curvatures(m), source=0.0_wp)
      allocate (matrix(m, m), stat=status)
      if (status == 0) allocate (self%directions(size(held), m), source=0.0_wp, stat=status)
      if (status /= 0) then
         status = status_too_large
         return
      end if
      units = 1
      do j = 1, merge(m, 0, rescale)
         diagonal = max(abs(hessian(free(j), free(j))), epsilon(diagonal)*maxval(abs(hessian(free, free(j)))))
         if (diagonal > tiny(diagonal)) units(j) = 1/sqrt(diagonal)
      end do
      do j = 1, m
         matrix(:, j) = -units*hessian(free, free(j))*units(j)  ! Negated, so that the largest comes first.
      end do
      call symmetric_eigen(matrix, self%curvatures, status)
      if (status /= status_ok) return
      self%curvatures = -self%curvatures
      do j = 1, m
         self%directions(free, j) = units*matrix(:, j)
      end do
   end subroutine find

   !> A curvature below this cannot be told from zero.
   pure real(wp) function resolution(self)
      class(axes_t), intent(in) :: self

      resolution = max(4*size(self%curvatures)*epsilon(1.0_wp)*maxval([0.0_wp, abs(self%curvatures)]), tiny(1.0_wp))
   end function resolution

   !> The move to the minimum along each axis that has one.
   pure function newton_moves(self, gradient) result(moves)
      class(axes_t), intent(in) :: self
      real(wp), intent(in) :: gradient(:)
      real(wp) :: moves(size(self%curvatures)), least

      least = self%resolution()
      moves = merge(-matmul(gradient, self%directions)/max(self%curvatures, least), 0.0_wp, self%curvatures > least)
   end function newton_moves

   !> About twice the decrease that this gradient still promises. It does not depend on the variables' units.
   pure real(wp) function decrement(self, gradient)
      class(axes_t), intent(in) :: self
      real(wp), intent(in) :: gradient(:)

      decrement = sum((matmul(gradient, self%directions)/sqrt(max(abs(self%curvatures), self%resolution())))**2)
   end function decrement
end module dynowrap_principal_axes
