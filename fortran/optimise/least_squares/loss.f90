!> Losses that give outliers less say than their squares would. The names are SciPy's.
module dynowrap_loss
   use dynowrap_kinds, only: wp
   implicit none (type, external)
   private

   integer, parameter :: soft_l1 = 1, huber = 2, cauchy = 3, arctan = 4

   type, public :: loss_t
      integer :: form = 0    !! 0 for plain squares.
      real(wp) :: scale = 1  !! Residuals well below this count as their squares.
   contains
      procedure :: apply, total, influence
   end type loss_t
contains
   !> The loss of a residual, and its derivative by the residual's square.
   elemental subroutine apply(self, residual, loss, weight)
      class(loss_t), intent(in) :: self
      real(wp), intent(in) :: residual
      real(wp), intent(out) :: loss, weight
      real(wp) :: z

      loss = residual**2
      weight = 1
      if (self%form == 0) return
      z = (residual/self%scale)**2
      select case (self%form)
      case (soft_l1)
         weight = 1/sqrt(1 + z)
         loss = 2*loss/(1 + sqrt(1 + z))
      case (huber)
         if (z > 1) weight = 1/sqrt(z)
         if (z > 1) loss = self%scale**2*(2*sqrt(z) - 1)
      case (cauchy)
         weight = 1/(1 + z)
         loss = self%scale**2*merge(2*atanh(min(z, 1.0_wp)/(2 + z)), log(1 + z), z < 1)
      case (arctan)
         weight = 1/(1 + z**2)
         loss = self%scale**2*atan(z)
      case default
      end select
   end subroutine apply

   pure real(wp) function total(self, residuals)
      class(loss_t), intent(in) :: self
      real(wp), intent(in) :: residuals(:)
      real(wp), dimension(size(residuals)) :: losses, weights

      call self%apply(residuals, losses, weights)
      total = sum(losses)
   end function total

   !> Half the derivative of the loss.
   elemental real(wp) function influence(self, residual)
      class(loss_t), intent(in) :: self
      real(wp), intent(in) :: residual
      real(wp) :: loss

      call self%apply(residual, loss, influence)
      influence = influence*residual
   end function influence
end module dynowrap_loss
